"""Measure torchode beside its peers. Needs `pip install ".[bench]"`, and an idle machine.

python scripts/benchmark.py NAME [--help] [options]

Without a NAME, it is `speed`.
"""

import ast
import importlib
import sys
from pathlib import Path


def benchmarks() -> dict[str, str]:
    """Each module or package that has a `main`, with its summary. Importing needs every peer."""
    found, folder = {}, Path(__file__).with_name("benchmarks")
    for path in sorted([*folder.glob("*.py"), *folder.glob("*/__init__.py")]):
        module = ast.parse(path.read_text("utf-8"))
        if any(getattr(node, "name", None) == "main" for node in module.body):
            name = path.parent.name if path.stem == "__init__" else path.stem
            found[name.replace("_", "-")] = (ast.get_docstring(module) or "").split("\n")[0]
    return found


def main() -> None:
    known, first = benchmarks(), "".join(sys.argv[1:2])
    if first in ("-h", "--help"):
        print(__doc__, *(f"{name:13}{summary}" for name, summary in known.items()), sep="\n")
        return
    name = sys.argv.pop(1) if first in known else "speed"
    sys.argv[0] += f" {name}"
    try:
        importlib.import_module(f"benchmarks.{name.replace('-', '_')}").main()
    except ImportError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
