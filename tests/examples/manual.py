"""Finds the C, C++ and Python examples in the manual. `manual.py DIRECTORY` writes them there.

An example is named for its document and the heading above it, as in "lifetimes.md/regions.inc".
Later ones under that heading are numbered from 2. Those in comments and docstrings have the heading
"comment".
"""

import ast
import collections
import re
import sys
import textwrap
from pathlib import Path
from typing import NamedTuple

SOURCE = Path(__file__).resolve().parents[2]
LANGUAGES = {"c", "cpp", "python"}
OTHER_FENCES = {"cmake", "console", "ini", "sh", "text", "yaml"}


class Example(NamedTuple):
    language: str
    heading: str
    line: int
    text: str


def line_at(text, offset):
    return text.count("\n", 0, offset) + 1


def in_markdown(path, text):
    heading = ""
    fence = r"^ *(?:`{3,}|~{3,})"
    for match in re.finditer(rf"^#+ ([^\n]*)|{fence}([^\n]*)\n(.*?){fence} *$", text, re.M | re.S):
        if match[1]:
            heading = match[1]
        elif match[2] in LANGUAGES:
            yield Example(match[2], heading, line_at(text, match.start(3)), match[3])
        elif match[2] not in OTHER_FENCES:
            raise ValueError(f"{path}:{line_at(text, match.start())}: the block's language must be "
                             f"one of {sorted(LANGUAGES | OTHER_FENCES)}")


def in_man_page(path, text):
    """Outside its synopsis, every display in a page of the library is C."""
    heading = ""
    pattern = r"^\.S[hs] ([^\n]*)|^\.Bd [^\n]*\n(.*?)^\.Ed$|^\.D[l1] ([^\n]*\n)"
    for match in re.finditer(pattern, text, re.M | re.S):
        if match[1]:
            heading = match[1]
        elif heading != "SYNOPSIS":
            code = match[match.lastindex].replace(r"\&", "").replace(r"\-", "-")
            yield Example("c", heading, line_at(text, match.start(match.lastindex)),
                          code.replace(r"\e", "\\"))


def in_header(path, text):
    """The lines of a comment that are indented by four spaces or more are code."""
    for match in re.finditer(r"(^ *\* {5}.*\n)+", text, re.M):
        code = re.sub(r"^ *\* | \*/$", "", match[0], flags=re.M)
        yield Example("cpp" if path.suffix == ".hpp" else "c", "comment",
                      line_at(text, match.start()), code)


def in_docstrings(path, text):
    """A docstring's indented lines are code, and so are those that begin with a prompt."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, (ast.Module, ast.ClassDef, ast.FunctionDef, ast.AsyncFunctionDef)):
            if docstring := ast.get_docstring(node, clean=False):
                margin = " " * node.body[0].col_offset
                for match in re.finditer(rf"(^{margin}(    |>>> ).*\n)+", docstring + "\n", re.M):
                    yield Example("python", "comment", node.body[0].lineno,
                                  match[0].replace(">>> ", ""))


READERS = {
    "README.md": in_markdown,
    "docs/**/*.md": in_markdown,
    "docs/man/*.[37]": in_man_page,
    "include/shm/*": in_header,
    "libshm/python/libshm/*.py": in_docstrings,
}


def find_examples(root):
    """Maps each example's name to its text. Compilers report that text at its place in the docs."""
    examples = {}
    counts = collections.Counter()
    for pattern, read in READERS.items():
        for path in sorted(root.glob(pattern)):
            for language, heading, line, text in read(path, path.read_text(encoding="utf-8")):
                stem = path.name + "/" + "-".join(re.findall(r"\w+", heading.lower()))
                counts[stem] += 1
                name = stem if counts[stem] == 1 else f"{stem}-{counts[stem]}"
                text = textwrap.dedent(text)
                if language == "python":
                    examples[f"{name}.py"] = text
                else:
                    examples[f"{name}.inc"] = f'#line {line} "{path.relative_to(root)}"\n{text}'
    return examples


EXAMPLES = find_examples(SOURCE)

if __name__ == "__main__":
    for name, text in EXAMPLES.items():
        file = Path(sys.argv[1], name)
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text, encoding="utf-8")
