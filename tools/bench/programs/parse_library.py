"""The Python program: it parses, keeps and compiles some standard modules."""

import ast
import json
import sysconfig
from collections import Counter
from pathlib import Path

MODULES = 60

sources = sorted(Path(sysconfig.get_path("stdlib")).glob("[a-z]*.py"))[:MODULES]
trees = {source.name: ast.parse(source.read_bytes()) for source in sources}
names = {module: Counter(node.id for node in ast.walk(tree) if isinstance(node, ast.Name))
         for module, tree in trees.items()}
code = [compile(tree, module, "exec") for module, tree in trees.items()]
print(len(code), len(json.loads(json.dumps(names))))
