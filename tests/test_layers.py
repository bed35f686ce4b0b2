import ast

from tests.helpers import ROOT

ROWS = [
    "_jax",
    "kernels",
    "core",
    "pareto",
    "parts indicators",
    "algorithms problems",
    "storage",
    "host",
    "run",
    "fronts implicit",
    "plots",
    "study",
    "papers",
    "cli",
]
LEVELS = {room: level for level, row in enumerate(ROWS) for room in row.split()}


def test_a_layer_imports_only_from_itself_and_those_below():
    paths = [
        path
        for path in (ROOT / "jmopso").rglob("*.py")
        if path.parent.name != "jmopso" or path.stem[0] != "_"
    ]
    assert len(paths) > 50
    for path in paths:
        own = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jmopso"):
                for layer in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert layer == own or LEVELS[layer] < LEVELS[own], f"{path} imports {layer}"
