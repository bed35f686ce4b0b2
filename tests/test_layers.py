import ast
import graphlib
import re

from tests.helpers import ROOT

ROWS = [
    "_jax",
    "kernels",
    "core",
    "numerics pareto",
    "parts indicators",
    "algorithms problems",
    "storage",
    "host",
    "run",
    "fronts refine",
    "plots",
    "study",
    "papers tuning",
    "cli",
]
LEVELS = {room: level for level, row in enumerate(ROWS) for room in row.split()}


def test_a_layer_imports_only_from_itself_and_those_below():
    paths = [
        path
        for path in (ROOT / "jmopso").rglob("*.py")
        if (path.parent.name != "jmopso" or path.stem[0] != "_")
        and not path.read_text().startswith('"""A released import path')
    ]
    assert len(paths) > 50
    for path in paths:
        own = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jmopso"):
                for layer in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert layer == own or LEVELS[layer] < LEVELS[own], f"{path} imports {layer}"


def test_the_modules_of_algorithms_import_each_other_in_no_cycle():
    imports = {}
    for path in (ROOT / "jmopso" / "algorithms").rglob("[a-z]*.py"):
        nodes = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        named = {f"{node.module}.{alias.name}" for node in nodes for alias in node.names}
        imports[".".join(path.relative_to(ROOT).with_suffix("").parts)] = named | {n.module for n in nodes}
    order = list(graphlib.TopologicalSorter(imports).static_order())  # raises on a cycle
    assert order.index("jmopso.algorithms.stepping") < order.index("jmopso.algorithms.protocol")


UNSTABLE = re.compile(
    r"\bjax\.(_src|core|extend|interpreters|experimental|custom_batching|custom_derivatives|monitoring|lib)\b"
    r"|\bjax\.config\b(?!\.update\(\"jax_enable_x64)|\bjax\.__version_info__|\bmake_jaxpr\b|\.jaxpr\b"
    r"|from jax import .*\b(core|extend|interpreters|experimental|config)\b|(import|from) jaxlib"
    r"|\bxla_\w+|\bXLA_\w+|compiler_options|optimization_barrier"
)


def test_unstable_jax_names_and_xla_options_stay_in_one_folder():
    found = {path: UNSTABLE.search(path.read_text()) for path in (ROOT / "jmopso").rglob("*.py")}
    inside = [path for path in found if path.parent.name == "_jax"]
    assert sum(bool(found[path]) for path in inside) > 5
    assert {path.name: match[0] for path, match in found.items() if match and path not in inside} == {}
