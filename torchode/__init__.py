"""Thousands of differential-evolution runs in lockstep, in PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "1.0.0"

if TYPE_CHECKING:
    from torchode._problem import Problem as Problem
    from torchode._result import Result as Result
    from torchode._result import Status as Status

# Names load on first use, so that `torchode --help` answers without importing torch.
_HOME_OF = {
    "Problem": "_problem",
    "Result": "_result",
    "Status": "_result",
}

__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name == "functions":
        return importlib.import_module("torchode.functions")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'torchode' has no attribute {name!r}")
    return getattr(importlib.import_module(f"torchode.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "functions", "__version__"]
