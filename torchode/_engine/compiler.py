"""Compiling the engine once for each kind of method, and each objective by itself.

Kept apart, a new objective costs only its own small graph, and one that cannot be compiled still
gets the compiled ask and tell. The numbers of trials, points and coordinates are symbolic.
"""

import contextlib
import functools
import warnings
import weakref
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchode._engine import lockstep
from torchode._engine.batch import Compiled
from torchode._engine.graph import CompileError, Graph, symbolic_copy
from torchode._engine.objective import call
from torchode._engine.plan import Plan
from torchode._methods.settings import map_per_trial
from torchode._random import stored
from torchode._tree import map_tensors

_MOST_MISSES = 3  # A user's function that needs more graphs than this in one run depends on state.
_LONGEST_SHORT_ROW = 64

_engine_graphs: dict[tuple[Any, ...], Graph] = {}
_user_graphs: dict[tuple[Any, ...], Graph] = {}


def compile_step(plan: Plan) -> Compiled:
    """Ask and tell for the plan's method. They compile when first called."""
    kind = repr(map_per_trial(lambda name, value: None, plan.method))
    # CUDA graphs are recorded for each shape, which a shrinking population would never repay.
    replay = plan.device.type == "cuda" and not plan.method._resizes

    def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
        key = (function, kind, plan.device, plan.dtype)
        if key not in _engine_graphs:
            _engine_graphs[key] = Graph(_prepare_step, cuda_graphs=replay)
        graph = _engine_graphs[key]

        def run(*arguments: Any) -> Any:
            try:
                return graph(function, *arguments)
            except CompileError as error:
                if plan.compile is True:
                    raise RuntimeError(
                        f"compile=True, but the method cannot be compiled: {error}. On a CPU, "
                        'compiling needs a C++ compiler; compile="auto" or False works without'
                    ) from error
            return function(*arguments)

        return run

    return Compiled(compiled(lockstep.ask), compiled(lockstep.tell))


def _prepare_step(*arguments: Any) -> tuple[Any, ...]:
    """The trial axis is symbolic, and every other that is not there for broadcasting."""

    def prepare(tensor: Tensor) -> Tensor:
        axes = [axis for axis, size in enumerate(tensor.shape) if axis == 0 or size > 1]
        return symbolic_copy(tensor, axes)

    return map_tensors(prepare, arguments)


def _prepare_call(x: Tensor, data: Any, noise: Tensor | None) -> tuple[Any, ...]:
    """D stays fixed, which gives an objective tighter loops."""
    x, noise = map_tensors(lambda tensor: symbolic_copy(tensor, [0, 1]), (x, noise))
    return x, map_tensors(lambda tensor: symbolic_copy(tensor, [0]), data), noise


def _call_across_points(function: Any, x: Tensor, data: Any, noise: Tensor | None) -> Any:
    if x.device.type == "cpu" and x.shape[-1] <= _LONGEST_SHORT_ROW:
        # Stored transposed, vectors run across the points: they are full whatever D is, and a sum
        # over the coordinates needs no slow reduction within a vector.
        x = stored(x.mT.contiguous()).mT.contiguous()
    return call(function, x, data, noise)


def compile_user_function(function: Any, plan: Plan) -> Callable[..., Any] | None:
    """A stand-in for `objective.call`, which runs `function` eagerly if it cannot be compiled."""
    if getattr(function, "_eager_only", False):
        return None
    owner = getattr(function, "__self__", function)  # A bound method is made anew at each use.
    key = (id(owner), getattr(function, "__func__", None), plan.dim, plan.device, plan.dtype)
    if key not in _user_graphs:
        _user_graphs[key] = Graph(_prepare_call, cuda_graphs=False)
        with contextlib.suppress(TypeError):
            weakref.finalize(owner, _user_graphs.pop, key, None)
    graph = _user_graphs[key]
    bound = functools.partial(_call_across_points, function)
    most_misses, usable = graph.misses + _MOST_MISSES, True

    def run(function: Any, x: Tensor, data: Any, noise: Tensor | None) -> Any:
        nonlocal usable
        if usable and graph.misses <= most_misses:
            try:
                return graph(bound, x, data, noise)
            except CompileError as error:
                usable = False
                if plan.compile is True:
                    warnings.warn(
                        f"the search is compiled, but your function runs eagerly: {error}",
                        stacklevel=2,
                    )
        return call(function, x, data, noise)

    return run
