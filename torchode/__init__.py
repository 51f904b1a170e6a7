"""Thousands of differential-evolution runs in lockstep, in PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "1.0.0"

if TYPE_CHECKING:
    from torchode import functions as functions
    from torchode._methods.base import Method as Method
    from torchode._methods.de import DE as DE
    from torchode._methods.opposition import CODE as CODE
    from torchode._methods.opposition import ODE as ODE
    from torchode._methods.opposition import QODE as QODE
    from torchode._methods.opposition import RDE as RDE
    from torchode._methods.opposition import Opposition as Opposition
    from torchode._minimize import minimize as minimize
    from torchode._optimizer import Optimizer as Optimizer
    from torchode._problem import Problem as Problem
    from torchode._result import Result as Result
    from torchode._result import Status as Status

# Names load on first use, so that `torchode --help` answers without importing torch.
_HOME_OF = {
    "DE": "_methods.de",
    "ODE": "_methods.opposition",
    "RDE": "_methods.opposition",
    "QODE": "_methods.opposition",
    "CODE": "_methods.opposition",
    "Opposition": "_methods.opposition",
    "Method": "_methods.base",
    "minimize": "_minimize",
    "Optimizer": "_optimizer",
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
