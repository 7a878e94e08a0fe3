"""The rules of the package's layout that no linter checks."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter

from problems import ROOT

PACKAGE = ROOT / "sspfire"
C_FILES = {path.name: path for path in PACKAGE.rglob("*.[ch]")}
C_LAYERS = ["loops", "scheme", "kernels"]


def test_includes_go_downward_and_not_in_a_circle():
    assert len(C_FILES) == len(list(PACKAGE.rglob("*.[ch]")))  # they include each other by name alone
    layer = {name: C_LAYERS.index(path.relative_to(PACKAGE).parts[0]) for name, path in C_FILES.items()}
    needs = {name: set(re.findall(r'#include "(.*)"', path.read_text())) & set(layer) for name, path in C_FILES.items()}
    assert [(name, other) for name in needs for other in needs[name] if layer[other] > layer[name]] == []
    assert len(list(TopologicalSorter(needs).static_order())) == len(C_FILES)


def test_no_folder_has_more_than_fourteen_files():
    sizes = Counter(path.parent for path in PACKAGE.rglob("*") if path.suffix in (".py", ".c", ".h"))
    assert [folder for folder, size in sizes.items() if size > 14] == []


def test_every_class_says_what_it_is():
    nodes = (node for path in PACKAGE.rglob("*.py") for node in ast.walk(ast.parse(path.read_text("utf-8"))))
    assert [node.name for node in nodes if isinstance(node, ast.ClassDef) and not ast.get_docstring(node)] == []
