"""Compiling the engine once for each kind of method, and each objective by itself.

Kept apart, a new objective costs only its own small graph, and one that cannot be compiled still
gets the compiled ask and tell. The numbers of trials, points and coordinates are symbolic.
"""

import itertools
import types
from collections.abc import Callable
from typing import Any

import torch
import torch._dynamo
from torch import Tensor

_serial = itertools.count()
_steps: dict[str, tuple["_Graph", "_Graph"]] = {}
_objectives: dict[tuple[int, ...], "_Graph"] = {}


class _Graph:
    """A function that compiles when a call finds no graph that fits."""

    def __init__(
        self,
        function: Callable[..., Any],
        device: torch.device,
        symbolic: Callable[[Tensor], list[int]],
    ) -> None:
        # Dynamo counts recompiles for each code object, so each graph gets a copy of its own.
        name = f"{function.__name__}_{next(_serial)}"
        code = function.__code__.replace(co_name=name, co_qualname=name)
        own = types.FunctionType(code, function.__globals__, name, function.__defaults__)
        self._on_cuda = device.type == "cuda"
        options: dict[str, Any] = {"triton.cudagraphs": True}
        if not self._on_cuda:
            # One graph serves all sizes, so the first size must not decide about threads.
            options = {"cpp.dynamic_threads": True}
        self._compile = torch.compile(own, fullgraph=True, dynamic=False, options=options)
        self._run = torch._dynamo.run(own)
        self._symbolic = symbolic

    def __call__(self, *arguments: Any) -> Any:
        raise NotImplementedError
