"""Working on all tensors of a nested state at once.

A tree is a tensor, or a tuple, list, dict or dataclass of trees. Anything else is left alone.
"""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchode._backends.kernels.switch import with_kernel

Tree = TypeVar("Tree")
_SEQUENCES = tuple, list


def map_tensors(function: Callable[..., Any], tree: Tree, *others: Any) -> Tree:
    """Apply `function` to each tensor of `tree`, and to its counterparts in `others`."""
    mapped: Any
    if tree is None:
        mapped = None
    elif isinstance(tree, Tensor):
        mapped = function(tree, *others)
    elif isinstance(tree, _SEQUENCES):
        if others:
            items = [map_tensors(function, *group) for group in zip(tree, *others, strict=True)]
        else:  # The usual case, which takes half as long this way.
            items = [map_tensors(function, item) for item in tree]
        mapped = type(tree)(*items) if hasattr(tree, "_fields") else type(tree)(items)
    elif isinstance(tree, dict):
        mapped = {
            key: map_tensors(function, item, *[other[key] for other in others])
            for key, item in tree.items()
        }
    elif dataclasses.is_dataclass(tree) and not isinstance(tree, type):
        names = [field.name for field in dataclasses.fields(tree)]
        parts = [{name: getattr(one, name) for name in names} for one in (tree, *others)]
        mapped = with_fields(tree, map_tensors(function, *parts))
    else:
        mapped = tree
    return mapped


def with_fields(instance: Tree, values: dict[str, Any]) -> Tree:
    """A copy of a frozen dataclass with other values, skipping its constructor and checks."""
    changed = copy.copy(instance)
    for name, value in values.items():
        object.__setattr__(changed, name, value)
    return changed


def named_tensors(
    tree: Any, path: str = "", names_of: Callable[[Any], Sequence[str]] = attrgetter("_fields")
) -> dict[str, Tensor]:
    """Each tensor under its dotted path, in the order in which `map_tensors` visits them.

    `names_of` gives the names of a named tuple's parts.
    """
    if isinstance(tree, Tensor):
        return {path: tree}
    children: Any = ()
    if isinstance(tree, tuple | list):
        names = names_of(tree) if hasattr(tree, "_fields") else range(len(tree))
        children = zip(names, tree, strict=True)
    elif isinstance(tree, dict):
        children = tree.items()
    elif dataclasses.is_dataclass(tree) and not isinstance(tree, type):
        children = [(field.name, getattr(tree, field.name)) for field in dataclasses.fields(tree)]
    found = {}
    for name, child in children:
        found.update(named_tensors(child, f"{path}.{name}" if path else str(name), names_of))
    return found


def take_trials(tree: Tree, rows: Tensor) -> Tree:
    """Keep the given rows of every tensor."""
    return map_tensors(lambda tensor: tensor.index_select(0, rows.to(tensor.device)), tree)


def put_trials(tree: Tree, rows: Tensor, part: Tree) -> Tree:
    """A copy in which `part` takes the place of the given rows."""
    return map_tensors(lambda tensor, new: tensor.index_put((rows,), new), tree, part)


def join_trials(trees: list[Tree]) -> Tree:
    """Concatenate trees along the trial axis."""
    return map_tensors(lambda *tensors: torch.cat(tensors), *trees)


@with_kernel
def choose(chosen: Tensor, other: Tensor, mask: Tensor) -> Tensor:
    """The rows of `chosen` (trials, n, D) that `mask` (trials, n or 1) marks, else of `other`."""
    return torch.where(mask.unsqueeze(-1), chosen, other)


def where_trials(mask: Tensor, chosen: Tree, other: Tree) -> Tree:
    """Take `chosen` for the trials that `mask` (one flag a trial) marks, else `other`."""

    def pick(first: Tensor, second: Tensor) -> Tensor:
        if first is second:
            return first
        if first.ndim == 3:
            return choose(first, second, mask.view(-1, 1))
        return torch.where(mask.view([-1] + [1] * (first.ndim - 1)), first, second)

    return map_tensors(pick, chosen, other)


def where_rows(mask: Tensor, chosen: Tree, other: Tree) -> Tree:
    """The same for tensors (trials, n, ...), with a flag for each row: (trials, n, 1 or none)."""

    def pick(first: Tensor, second: Tensor) -> Tensor:
        if first is second:
            return first
        return torch.where(mask.view(*mask.shape[:2], *[1] * (first.ndim - 2)), first, second)

    return map_tensors(pick, chosen, other)
