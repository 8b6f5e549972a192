"""The core's packages import each other in one direction."""

import ast
import graphlib
import re

from helpers import ROOT

CORE = ROOT / "src" / "nfbpd_core"


def imported_parts(path):
    """The modules and packages at the top of the core that this file imports from."""
    depth = len(path.relative_to(CORE).parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level == depth:
            yield from [node.module.split(".")[0]] if node.module else (a.name for a in node.names)


def test_no_import_cycles():
    graph = {}
    for path in CORE.rglob("*.py"):
        part = path.relative_to(CORE).parts[0].removesuffix(".py")
        graph.setdefault(part, set()).update(imported_parts(path))
    order = list(graphlib.TopologicalSorter(graph).static_order())
    layers = ["kernels", "model", "methods", "sim", "stream", "sweep"]
    assert [part for part in order if part in layers] == layers
    assert "stream" not in graph["files"]


def test_only_the_runtime_folder_imports_numba():
    importers = {
        path.parent
        for path in (ROOT / "src").rglob("*.py")
        if re.search(r"^\s*(from|import) (numba|llvmlite)\b", path.read_text(), re.MULTILINE)
    }
    assert importers == {CORE / "kernels" / "runtime"}


def fields_of(node):
    """Those that a class declares, or that it assigns through `self`."""
    declared = (each.target.id for each in node.body if isinstance(each, ast.AnnAssign))
    return {*declared, *(each.attr for each in stores(node) if ast.unparse(each.value) == "self")}


def stores(node):
    attributes = (each for each in ast.walk(node) if isinstance(each, ast.Attribute))
    return [each for each in attributes if isinstance(each.ctx, ast.Store)]


def foreign_writes(sources):
    """By a field's name. A class may write its copies, and a module its records with no methods.

    A property's setter is the class's own code, and a library's objects are not ours.
    """
    trees = {name: ast.parse(text) for name, text in sources.items()}
    nodes = [node for tree in trees.values() for node in ast.walk(tree)]
    ours = set().union(*(fields_of(each) for each in nodes if isinstance(each, ast.ClassDef)))
    ours -= {each.value.id for each in nodes if re.fullmatch(r"\w+\.setter", name_of(each))}
    for name, tree in trees.items():
        records = [each for each in tree.body if isinstance(each, ast.ClassDef) and is_record(each)]
        for node in tree.body:
            owners = [*records, node] if isinstance(node, ast.ClassDef) else records
            others = ours - set().union(*map(fields_of, owners))
            yield from (f"{name}: {ast.unparse(x)}" for x in stores(node) if x.attr in others)


def name_of(node):
    return ast.unparse(node) if isinstance(node, ast.Attribute) and node.attr == "setter" else ""


def is_record(node):
    return all(each.decorator_list for each in node.body if isinstance(each, ast.FunctionDef))


def test_no_class_writes_another_s_fields():
    paths = [*(ROOT / "src").rglob("*.py"), *(ROOT / "gr-nfbpd").rglob("*.py")]
    sources = {str(path.relative_to(ROOT)): path.read_text() for path in paths}
    assert list(foreign_writes(sources)) == []


def test_such_a_write_would_be_seen():
    sources = {
        "a": "class A:\n def __init__(self): self.age = 0",
        "b": "class B:\n def skip(self): self._a.age += 1",
    }
    assert list(foreign_writes(sources)) == ["b: self._a.age"]
