"""Measure torchode beside its peers. Needs `pip install ".[bench]"`, and an idle machine.

python scripts/benchmark.py NAME [--help] [options]
"""

import ast
import importlib
import sys
from pathlib import Path


def benchmarks() -> dict[str, str]:
    """Each module that has a `main`, with its summary. Importing them would need every peer."""
    found = {}
    for path in sorted(Path(__file__).with_name("benchmarks").glob("*.py")):
        module = ast.parse(path.read_text("utf-8"))
        if any(getattr(node, "name", None) == "main" for node in module.body):
            found[path.stem.replace("_", "-")] = (ast.get_docstring(module) or "").split("\n")[0]
    return found


def main() -> None:
    known, name = benchmarks(), (sys.argv[1:] or ["--help"])[0]
    if name not in known:
        print(__doc__, *(f"{name:12}{summary}" for name, summary in known.items()), sep="\n")
        sys.exit(None if name in ("-h", "--help") else f"\nThere is no benchmark {name!r}.")
    sys.argv[:2] = [f"{sys.argv[0]} {name}"]
    try:
        importlib.import_module(f"benchmarks.{name.replace('-', '_')}").main()
    except ImportError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
