"""The package's build backend (PEP 517): run make, and pack what it staged.

As a script it packs a package that is staged already: libshm_build.py STAGE DESTINATION
"""

from __future__ import annotations

import base64
import hashlib
import io
import os
import re
import subprocess
import sys
import sysconfig
import tarfile
import tempfile
import zipfile
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[1]
# An sdist has the source tree inside the project; a checkout has it the other way round.
SDIST_TREE = "tree"
TREE = PROJECT / SDIST_TREE if (PROJECT / SDIST_TREE).is_dir() else PROJECT.parents[1]
TREE_ENTRIES = ("Makefile", "include", "libshm", "broker", "tools", "docs")
COMMANDS = ("shmd", "shmstat", "shmctl")

METADATA = """\
Metadata-Version: 2.1
Name: libshm
Version: {version}
Summary: Share buffers, NumPy arrays and Python values between processes that may be killed
Classifier: Operating System :: POSIX :: Linux
Classifier: Programming Language :: Python :: Implementation :: CPython
Classifier: Typing :: Typed
Requires-Python: >=3.9
Provides-Extra: numpy
Requires-Dist: numpy; extra == "numpy"
Description-Content-Type: text/markdown

{description}"""

WHEEL = """\
Wheel-Version: 1.0
Generator: libshm_build
Root-Is-Purelib: false
Tag: {tag}
"""


def _version() -> str:
    header = (TREE / "include/shm/shm.h").read_text(encoding="utf-8")
    return str(re.findall(r'#define SHM_VERSION "(.+)"', header)[0])


def _metadata() -> bytes:
    description = (TREE / "docs/python.md").read_text(encoding="utf-8")
    return METADATA.format(version=_version(), description=description).encode()


def _tag() -> str:
    python = "cp{}{}".format(*sys.version_info)
    platform = re.sub(r"[-.]", "_", sysconfig.get_platform())
    return f"{python}-{python}{sys.abiflags}-{platform}"


def _files_under(top: Path) -> list[Path]:
    found = [top] if top.is_file() else sorted(top.rglob("*"))
    return [path for path in found if path.is_file() and "__pycache__" not in path.parts]


def _add(wheel: zipfile.ZipFile, name: str, data: bytes, executable: bool = False) -> str:
    """Write a file into the wheel, and give its line of RECORD."""
    entry = zipfile.ZipInfo(name)
    entry.external_attr = (0o100755 if executable else 0o100644) << 16
    wheel.writestr(entry, data, zipfile.ZIP_DEFLATED)
    digest = base64.urlsafe_b64encode(hashlib.sha256(data).digest()).rstrip(b"=")
    return f"{name},sha256={digest.decode()},{len(data)}\n"


def _pack(stage: Path, destination: Path) -> str:
    name = f"libshm-{_version()}-{_tag()}.whl"
    info = f"libshm-{_version()}.dist-info"
    scripts = "".join(f"{command} = libshm._commands:{command}\n" for command in COMMANDS)
    destination.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(destination / name, "w") as wheel:
        record = [_add(wheel, str(path.relative_to(stage)), path.read_bytes(),
                       executable=bool(path.stat().st_mode & 0o100))
                  for path in _files_under(stage / "libshm")]
        record += [
            _add(wheel, f"{info}/METADATA", _metadata()),
            _add(wheel, f"{info}/WHEEL", WHEEL.format(tag=_tag()).encode()),
            _add(wheel, f"{info}/entry_points.txt", f"[console_scripts]\n{scripts}".encode()),
            f"{info}/RECORD,,\n",
        ]
        _add(wheel, f"{info}/RECORD", "".join(record).encode())
    return name


def build_wheel(wheel_directory: str, config_settings: object = None,
                metadata_directory: object = None) -> str:
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        sys.exit("libshm needs Python's headers: install python3-dev")
    # A make that runs pip must not pass on its own variables, such as SANITIZE.
    environment = {name: value for name, value in os.environ.items()
                   if name not in ("MAKEFLAGS", "MFLAGS", "SANITIZE")}
    with tempfile.TemporaryDirectory() as build:
        command = ["make", "-C", str(TREE), f"-j{len(os.sched_getaffinity(0))}", "python",
                   f"BUILD={build}", f"PYTHON={sys.executable}"]
        try:
            subprocess.run(command, env=environment, check=True)
        except FileNotFoundError:
            sys.exit("libshm needs make and a C compiler: install build-essential")
        except subprocess.CalledProcessError:
            sys.exit("libshm did not build: make has said why above")
        return _pack(Path(build, "python"), Path(wheel_directory))


def build_sdist(sdist_directory: str, config_settings: object = None) -> str:
    top = f"libshm-{_version()}"
    with tarfile.open(Path(sdist_directory, f"{top}.tar.gz"), "w:gz") as sdist:
        for own in ("pyproject.toml", "backend/libshm_build.py"):
            sdist.add(PROJECT / own, f"{top}/{own}")
        for entry in TREE_ENTRIES:
            for path in _files_under(TREE / entry):
                sdist.add(path, f"{top}/{SDIST_TREE}/{path.relative_to(TREE)}")
        metadata = _metadata()
        member = tarfile.TarInfo(f"{top}/PKG-INFO")
        member.size = len(metadata)
        sdist.addfile(member, io.BytesIO(metadata))
    return f"{top}.tar.gz"


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    print(Path(sys.argv[2], _pack(Path(sys.argv[1]), Path(sys.argv[2]))))
