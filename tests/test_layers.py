import ast

from tests.helpers import ROOT

LEVELS = {"cli": 5, "analysis": 4, "run": 3, "algorithms": 2, "problems": 2, "parts": 1, "indicators": 1}


def test_a_layer_imports_only_from_itself_and_those_below():
    paths = [
        path
        for path in (ROOT / "jmopso").rglob("*.py")
        if path.parent.name != "jmopso" or path.stem[0] != "_"
    ]
    assert len(paths) > 50
    for path in paths:
        own = path.relative_to(ROOT).parts[1]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jmopso"):
                for layer in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert layer == own or LEVELS.get(layer, -1) < LEVELS.get(own, 0), (
                        f"{path} imports {layer}"
                    )
