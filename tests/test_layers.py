import re

from support import ROOT

ORDER = [
    "errors",
    "limits",
    "parallel",
    "space",
    "model",
    "solvers",
    "inverse",
    "io",
    "report",
    "api",
    "cli",
]


def test_each_layer_imports_only_from_those_above_it():
    imports = []
    for path in (ROOT / "tumor_fem").rglob("*.py"):
        layer = path.relative_to(ROOT / "tumor_fem").parts[0].removesuffix(".py")
        if not layer.startswith("__"):
            used = re.findall(r"^\s*(?:from|import) tumor_fem\.(\w+)", path.read_text(), re.M)
            imports += [(path.name, ORDER.index(layer), ORDER.index(other)) for other in used]
    assert len(imports) > 100
    assert [name for name, own, used in imports if used > own] == []
