"""What gets compiled, and when it is reused.

Ask and tell are compiled once for each kind of method, with all sizes symbolic, and each objective
by itself. So a new objective costs only its own small graph, and one that cannot be compiled still
gets the compiled engine.
"""

import contextlib
import functools
import inspect
import warnings
import weakref
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchode._backends.graph import CompileError, Graph, symbolic_copy
from torchode._backends.hints import stored
from torchode._engine import ask_tell
from torchode._engine.batch import Compiled
from torchode._inputs.objective import call
from torchode._inputs.plan import Plan
from torchode._methods.settings import map_per_trial
from torchode._tree import map_tensors

# A user's function that needs more graphs than this depends on something that keeps changing.
_FEW_GRAPHS = 3
_LONGEST_SHORT_ROW = 64

_engine_graphs: dict[tuple[Any, ...], Graph] = {}
_user_graphs: dict[tuple[Any, ...], Graph] = {}


def _kind(plan: Plan) -> tuple[Any, ...]:
    """What a graph of the method depends on: not the settings that are given as tensors."""
    return repr(map_per_trial(lambda name, value: None, plan.method)), plan.device, plan.dtype


def _identity(function: Any) -> tuple[Any, Any]:
    """The lasting object behind a function, and which of its methods is meant."""
    if inspect.ismethod(function):  # A bound method is made anew at each use.
        return function.__self__, function.__func__
    if inspect.isfunction(function) and not (function.__closure__ or function.__defaults__):
        return function.__code__, None  # So is a lambda.
    return function, None


def _replays(plan: Plan) -> bool:
    # CUDA graphs are recorded for each shape, which a shrinking population would never repay.
    return plan.device.type == "cuda" and not plan.method._resizes


def compile_step(plan: Plan) -> Compiled:
    """Ask and tell for the plan's method. They compile when first called."""

    def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
        key = (function, *_kind(plan))
        if key not in _engine_graphs:
            _engine_graphs[key] = Graph(_prepare_step, cuda_graphs=_replays(plan))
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

    return Compiled(compiled(ask_tell.ask), compiled(ask_tell.tell))


def compile_user_function(function: Any, plan: Plan) -> Callable[..., Any] | None:
    """A stand-in for `objective.call`, which runs `function` eagerly if it cannot be compiled."""
    if getattr(function, "_eager_only", False):
        return None
    owner, method = _identity(function)
    key = (id(owner), method, plan.dim, plan.device, plan.dtype)
    if key not in _user_graphs:
        _user_graphs[key] = Graph(_prepare_call, cuda_graphs=False)
        with contextlib.suppress(TypeError):
            weakref.finalize(owner, _user_graphs.pop, key, None)
    graph = _user_graphs[key]
    graph.allowance = _FEW_GRAPHS
    bound, usable = functools.partial(_call_across_points, function), True

    def run(function: Any, x: Tensor, data: Any, noise: Tensor | None) -> Any:
        nonlocal usable
        if usable:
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


def _call_across_points(function: Any, x: Tensor, data: Any, noise: Tensor | None) -> Any:
    if x.device.type == "cpu" and x.shape[-1] <= _LONGEST_SHORT_ROW:
        # Stored transposed, vectors run across the points: they are full whatever D is, and a sum
        # over the coordinates needs no slow reduction within a vector.
        x = stored(x.mT.contiguous()).mT.contiguous()
    return call(function, x, data, noise)


def _prepare_step(*arguments: Any) -> tuple[Any, ...]:
    """The trial axis is symbolic, and every other that is not there for broadcasting."""

    def prepare(tensor: Tensor) -> Tensor:
        axes = [axis for axis, size in enumerate(tensor.shape) if axis == 0 or size > 1]
        return symbolic_copy(tensor, axes)

    return map_tensors(prepare, arguments)


def _any_trials(tree: Any) -> Any:
    return map_tensors(lambda tensor: symbolic_copy(tensor, [0]), tree)


def _prepare_call(x: Tensor, data: Any, noise: Tensor | None) -> tuple[Any, ...]:
    """D stays fixed, which gives tighter loops."""
    x, noise = map_tensors(lambda tensor: symbolic_copy(tensor, [0, 1]), (x, noise))
    return x, _any_trials(data), noise
