"""Giving a function its `args`, and its parameters by name."""

import inspect
from dataclasses import dataclass
from typing import Any

from torchode._inputs.forms import for_arrays
from torchode._inputs.translation import Translation


def with_arguments(
    function: Any, args: tuple[Any, ...], translation: Translation, optional: bool
) -> Any:
    """The function as one of x and data alone.

    If `optional`, as for constraints, it gets only the names and the `args` that it asks for.
    """
    if not (args or translation.names):
        return function
    inner = for_arrays(function)
    adapted = (
        _ByName(inner, args, translation, optional)
        if translation.names
        else _WithArgs(inner, args, optional)
    )
    if inner is not function:
        return type(function)(adapted)
    return adapted


def _signature_of(function: Any) -> inspect.Signature | None:
    try:
        return inspect.signature(getattr(function, "forward", function))
    except (TypeError, ValueError):
        return None


class _WithArgs:
    def __init__(self, function: Any, args: tuple[Any, ...], optional: bool) -> None:
        self.function, self.args = function, args
        self._eager_only = getattr(function, "_eager_only", False)
        self._most = None  # Positional arguments.
        if optional and (signature := _signature_of(function)) is not None:
            kinds = [one.kind for one in signature.parameters.values()]
            if inspect.Parameter.VAR_POSITIONAL not in kinds:
                self._most = sum(kind < inspect.Parameter.VAR_POSITIONAL for kind in kinds)

    def __call__(self, x: Any, *data: Any, **noise: Any) -> Any:
        return self.function(*(x, *data, *self.args)[: self._most], **noise)


@dataclass(eq=False)
class _ByName:
    """`data` and `args` go to the function's other arguments, in their order."""

    function: Any
    args: tuple[Any, ...]
    translation: Translation
    optional: bool

    def __post_init__(self) -> None:
        self._names, self._others = set(self.translation.names), None
        if (signature := _signature_of(self.function)) is None:
            return
        arguments = signature.parameters.values()
        kinds = {one.kind for one in arguments}
        if self.optional and inspect.Parameter.VAR_KEYWORD not in kinds:
            self._names &= set(signature.parameters)
        if not kinds & {inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.POSITIONAL_ONLY}:
            named = (one.name for one in arguments if one.kind != one.VAR_KEYWORD)
            self._others = [name for name in named if name not in self.translation.names]

    def __call__(self, x: Any, *data: Any, **noise: Any) -> Any:
        if x.ndim == 1:
            params = self.translation.params(x.tolist())
        else:
            params = {name: x[..., k] for k, name in enumerate(self.translation.names)}
        keywords = {name: value for name, value in params.items() if name in self._names} | noise
        extras = (*data, *self.args)
        if self._others is None or (len(extras) > len(self._others) and not self.optional):
            return self.function(*extras, **keywords)
        return self.function(**dict(zip(self._others, extras, strict=False)), **keywords)
