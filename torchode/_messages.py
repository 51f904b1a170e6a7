"""Checks and wording that many errors share. It imports nothing heavy, for the command line."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType
from typing import Any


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


def read_flag(value: Any, name: str) -> bool:
    """True or False. Text, a number or a function would be taken for true, and its meaning lost."""
    flag = value.item() if getattr(value, "ndim", None) == 0 else value
    if not isinstance(flag, bool):
        raise TypeError(f"{name} must be True or False, not {value!r:.60}")
    return flag


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}, which is not installed; in the torchode "
            f'checkout, run: pip install ".[{extra}]"'
        ) from error


def check_compile(compile: Any) -> None:
    if not (isinstance(compile, bool) or compile == "auto"):
        raise ValueError(f'compile is {compile!r}; it must be True, False or "auto"')
