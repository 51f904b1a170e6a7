"""The shape of the package: what it loads, what it exports, and which way its imports point."""

import ast
import subprocess
import sys
from pathlib import Path

import torchode

PACKAGE = Path(torchode.__file__).parent

# A module may import from its own line and from the lines below it.
LAYERS = [
    {"__main__", "_cli"},
    {"_study", "_fit"},
    {"functions", "_plot", "_measures", "_adapters"},
    {"_minimize", "_optimizer"},
    {"_parallel"},
    {"_saving", "_engine"},
    {"_backends.compiler", "_backends.graph", "_backends.payoff", "_backends.sizing"},
    {"_inputs"},
    {"_methods"},
    {"_operators", "_local"},
    {"_step", "_backends.lookahead", "_backends.branching", "_backends.kernels.stream"},
    {"_random", "_problem", "_result"},
    {
        "_tree",
        "_dimensions",
        "_inputs.bounds",
        "_inputs.durations",
        "_backends",
        "_files",
        "_grouping",
        "_messages",
    },
]
LEVEL = {name: depth for depth, names in enumerate(LAYERS) for name in names}


def level_of(module):
    """The most specific entry counts."""
    parts = module.split(".")
    return next(LEVEL[name] for n in (3, 2, 1) if (name := ".".join(parts[:n])) in LEVEL)


def imports_of(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("torchode."):
            yield from (f"{node.module}.{item.name}".partition(".")[2] for item in node.names)


def test_imports_point_one_way():
    files = [*PACKAGE.rglob("*.py"), *(PACKAGE / "functions").glob("*.py")]
    for file in set(files) - {PACKAGE / "__init__.py"}:
        module = ".".join(file.relative_to(PACKAGE).with_suffix("").parts)
        for imported in imports_of(file):
            assert level_of(imported) >= level_of(module), (module, imported)


def test_an_eager_search_loads_nothing_heavy():
    program = """
import sys, torchode
torchode.minimize(torchode.functions.get("sphere", 2), max_evals=2000, polish=True)
heavy = ["torch._dynamo", "torch._inductor", "matplotlib", "pandas", "scipy", "distributed"]
print([name for name in heavy if name in sys.modules])
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == "[]\n", done.stderr


def test_every_export_is_documented_and_known_to_type_checkers():
    source = (PACKAGE / "__init__.py").read_text("utf-8")
    for name in torchode.__all__:
        assert getattr(torchode, name).__doc__
        assert f"import {name} as {name}\n" in source
