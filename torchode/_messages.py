"""Wording that many errors share. Imports nothing heavy, so the command line can use it."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> ValueError:
    """The error for a misspelt name: it offers the nearest valid ones."""
    choices = list(valid)
    by_lower_case = {choice.lower(): choice for choice in choices}
    cutoff = 0.6 if len(choices) <= 25 else 0.0
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=3, cutoff=cutoff)
    if nearest:
        advice = f"did you mean {' or '.join(repr(by_lower_case[near]) for near in nearest)}?"
    else:
        advice = f"choose from {', '.join(choices)}"
    return ValueError(f"unknown {kind} {name!r}; {advice}")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}, which is not installed; in the torchode "
            f'checkout, run: pip install ".[{extra}]"'
        ) from error
