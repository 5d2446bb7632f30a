"""Imports run one way: between the layers, and between the entries of every folder."""

import ast
import re
from collections import defaultdict
from graphlib import TopologicalSorter
from importlib.util import resolve_name

from support import ROOT, run

PACKAGE = ROOT / "tumor_fem"
# The package's own __init__ gives the names of `api`, so no layer before it may import them.
ORDER = [
    "launcher",
    "errors",
    "progress_lines",
    "parallel",
    "limits",
    "form_cache",
    "function_space",
    "model",
    "solvers",
    "observations",
    "inverse",
    "predict",
    "io",
    "case",
    "report",
    "study",
    "api",
    "__init__",
    "cli",
    "__main__",
]


def parts_of(module):
    """The path of a module's file within the package, without its suffix; None if it has none."""
    parts = tuple(module.split(".")[1:])
    files = [p for p in (parts, (*parts, "__init__")) if p and file_of(p).is_file()]
    return files[0] if files and module.split(".")[0] == "tumor_fem" else None


def file_of(parts):
    return PACKAGE.joinpath(*parts).with_suffix(".py")


def imported(path):
    """What a file imports from the package: anywhere in it, in any spelling, or by a string."""
    home = ".".join(path.parent.relative_to(ROOT).parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (parts_of(alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), home)
            yield from (parts_of(f"{base}.{alias.name}") or parts_of(base) for alias in node.names)
        elif isinstance(node, ast.Constant) and re.fullmatch(r"tumor_fem[.\w]+", str(node.value)):
            yield parts_of(node.value.rstrip("."))


IMPORTS = {
    (path.relative_to(PACKAGE).with_suffix("").parts, used)
    for path in PACKAGE.rglob("*.py")
    for used in filter(None, imported(path))
}


def test_each_layer_imports_only_from_those_before_it():
    assert {parts[0] for pair in IMPORTS for parts in pair} == set(ORDER)
    assert [(a, b) for a, b in IMPORTS if ORDER.index(b[0]) > ORDER.index(a[0])] == []


def test_no_folder_has_entries_that_import_each_other():
    needs = defaultdict(set)
    for own, used in IMPORTS:
        depth = next(k for k, (a, b) in enumerate(zip(own, used, strict=False), 1) if a != b)
        needs[own[:depth]].add(used[:depth])
    assert ("inverse", "auto", "scans") in list(TopologicalSorter(needs).static_order())


def test_importing_the_package_loads_only_the_first_layer():
    script = "import sys, tumor_fem; print(*(m for m in sys.modules if 'tumor_fem.' in m))"
    assert run("-c", script).split() == ["tumor_fem.launcher"]


def test_the_manual_gives_these_layers_and_only_files_that_exist():
    page = (ROOT / "docs/architecture.md").read_text()
    table = page.partition("| layer |")[2].partition("\n\n")[0]
    listed = re.findall(r"`(\w+)", "".join(re.findall(r"^\|(.*?)\|", table, re.M)))
    assert listed == [layer for layer in ORDER if not layer.startswith("__")]
    for name in re.findall(r"`([\w/]+(?:\.py|/))`", page):
        assert [*PACKAGE.rglob(name), *ROOT.glob(name)], name
