"""The rules of the source that no linter holds."""

import ast
from pathlib import Path

import fastttkf
from fastttkf.methods import METHODS

PACKAGE = Path(fastttkf.__file__).parent
FILES = sorted(PACKAGE.rglob("*.py"))
ROLES = {"compiler.py", "engine.py", "kernels.py"}


def nodes(kind):
    trees = (ast.parse(path.read_text()) for path in FILES)
    return [node for tree in trees for node in ast.walk(tree) if isinstance(node, kind)]


def test_each_method_is_one_folder_and_one_row():
    folders = {path.parent for path in PACKAGE.glob("methods/*/__init__.py")}
    assert {folder.name for folder in folders} == set(METHODS)
    assert all((folder / role).exists() for folder in folders for role in ROLES)


def test_no_module_imports_a_private_name():
    names = (alias.name for node in nodes(ast.ImportFrom) for alias in node.names)
    assert not [name for name in names if name[0] == "_" and name[1] != "_"]
