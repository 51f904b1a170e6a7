"""One quasi-Newton descent for each trial: that of `memetic` and the polish, with no search."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchode._backends.branching import may_have_any
from torchode._local import constrained, differences, learning, planning, walkers
from torchode._local.descent import Region, longest
from torchode._local.walkers import Walkers
from torchode._messages import read_flag
from torchode._methods.base import Method, Work
from torchode._operators.population import anywhere, between, take
from torchode._result import Status
from torchode._step import Clock, Evaluation, Step
from torchode._tree import map_tensors

_MOST_DENSE = 100  # Tuned: coordinates up to which the whole Hessian saves more than it costs.
# Tuned. Dennis and Schnabel take the precision to the power 1/3, but values alone cannot bring a
# stiff function's slope so low.
_GRADIENT_POWER = 0.2
# Chosen: a start without a slope moves by this share of the box, then twice as far, so many times.
_FIRST_MOVE, _MOST_STARTS = 2.0**-10, 32


class LocalState(NamedTuple):
    x: Tensor  # (trials, 1, D), or with differences (trials, 1 + D, D)
    cost: Tensor  # (trials, 1 or 1 + D)
    walkers: Walkers  # One for each trial.
    starts: Tensor  # (trials, 1, 1): how many it has tried
    least: Tensor  # (trials, 1, 1): the cost at the best of those that it has left
    status: Tensor  # (trials,)

    @property
    def by_differences(self) -> bool:
        return self.walkers.precision is not None

    @property
    def constrained(self) -> bool:
        return self.walkers.descent.multipliers is not None


@dataclass(frozen=True, repr=False)
class Local(Method):
    """One descent for each trial, to the local minimum below its start. Many make a multistart.

    A trial starts from the best of `pop_size` points: `x0`, and random ones for the rest. By
    default that is one point. It converges when its steps have shrunk to `tol`.

    Args:
        differences: take slopes from 1 + D values, even if autograd has them. It does so anyway if
            one of the functions has no gradient, or a coordinate is an integer.
    """

    differences: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "differences", read_flag(self.differences, "differences"))

    @property
    def min_pop_size(self) -> int:
        return 1

    @property
    def _has_population(self) -> bool:
        return False

    @property
    def _ends_by_itself(self) -> bool:
        return True

    @property
    def _eager_work(self) -> Work:
        return Work(launches=200, bytes_per_coordinate=3000)

    @property
    def _meets_equalities(self) -> bool:
        return True

    def _wants_gradients(self, state: LocalState | None) -> bool:
        return not self.differences if state is None else not state.by_differences

    def default_pop_size(self, dim: int, max_evals: int) -> int:
        return 1

    def _largest_population(self, pop_size: int, dim: int, budget: int) -> int:
        return max(pop_size, dim + 1 if self.differences else min(dim, _MOST_DENSE))

    def start(self, x: Tensor, cost: Tensor, step: Step) -> LocalState:
        dim = x.shape[2]
        excess, gradient = step.evaluation.excess, step.evaluation.gradient
        by_differences = self.differences or gradient is None or step.integer is not None
        if by_differences:
            differences.check_size(dim)
        if excess is not None and dim > constrained.MOST_COORDINATES:
            raise ValueError(
                f"a descent follows constraints in up to {constrained.MOST_COORDINATES} "
                f"coordinates, not {dim:,}; use the default method, or add a penalty"
            )
        best = cost.argmin(1, keepdim=True)
        walker = walkers.start(
            take(x, best),
            walkers.FIRST_RADIUS,
            dense=dim <= _MOST_DENSE,
            by_differences=by_differences,
            constraints=None if excess is None else excess.shape[2],
            integers=step.integer is not None,
        )
        points = walker.x.repeat(1, 1 + dim * by_differences, 1)
        state = LocalState(
            points,
            cost.gather(1, best).repeat(1, points.shape[1]),
            walker,
            starts=torch.ones_like(walker.cost),
            least=torch.full_like(walker.cost, torch.inf),
            status=torch.zeros_like(best[:, 0]),
        )
        if by_differences:
            return state
        return _told(state, state.x, state.cost, _of_one_point(step.evaluation, best), step)

    def ask(self, state: LocalState, step: Step) -> tuple[Tensor, LocalState]:
        if not state.by_differences:
            return state.walkers.x, state
        return learning.points(state.walkers, _region(step)), state

    def tell(self, state: LocalState, points: Tensor, cost: Tensor, step: Step) -> LocalState:
        return _told(state, points, cost, step.evaluation, step)

    def _between_steps(self, state: LocalState, step: Step, clock: Clock) -> LocalState:
        has_a_sample = clock.nit > 0 or not state.by_differences
        if not (state.constrained and has_a_sample):
            return state
        with torch.inference_mode():
            return _planned(state, step)

    def _forms(self, state: LocalState, step: Step) -> Iterator[LocalState]:
        for precision in None, walkers.unknown_precision(state.walkers.x):
            yield state._replace(walkers=state.walkers._replace(precision=precision))

    def _status(self, state: LocalState) -> Tensor:
        return state.status


def _region(step: Step) -> Region:
    return walkers.region_of(step.box, step.integer)


def _of_one_point(evaluation: Evaluation, index: Tensor) -> Evaluation:
    """`index` is (trials, 1)."""
    rows = torch.arange(len(index), device=index.device).unsqueeze(1)
    return map_tensors(lambda part: part[rows, index], evaluation)


def _told(
    state: LocalState, points: Tensor, cost: Tensor, evaluation: Evaluation, step: Step
) -> LocalState:
    walker = learning.tell(state.walkers, points, cost, evaluation, _region(step))
    state = state._replace(x=points, cost=cost, walkers=walker)
    # A quadratic program would take minutes to compile, so it is left for between the steps.
    return state if state.constrained else _planned(state, step)


def _planned(state: LocalState, step: Step) -> LocalState:
    """With each trial's next point, or the status with which it ends."""
    region, tol = _region(step), step.tol.view(-1, 1, 1)
    walker, finished, arrived = planning.plan(state.walkers, region, torch.inf, tol * tol / 100)
    if not may_have_any(finished):
        return state._replace(walkers=walker)
    blind = finished & _has_seen_no_slope(walker)
    again = blind & (state.starts < _MOST_STARTS)
    least = torch.minimum(state.least, walker.cost)
    at_minimum = arrived if state.constrained else is_stationary(walker, region)
    converged = at_minimum & ~blind & _is_as_low_as(walker, least)
    status = torch.where(converged, int(Status.CONVERGED), int(Status.STALLED))
    status = status.masked_fill(least == torch.inf, Status.FAILED)
    return state._replace(
        walkers=walkers.restart(walker, again, _next_start(walker, state.starts, step)),
        starts=state.starts + again,
        least=torch.where(again, least, state.least),
        status=(status * (finished & ~again)).view(-1),
    )


def _has_seen_no_slope(walker: Walkers) -> Tensor:
    """It still stands at its start, which has no value, or is a plateau, a saddle or a summit."""
    here = walker.descent.here
    is_level = (here.gradient == 0).all(2, keepdim=True) & (walker.cost == walker.first_cost)
    return is_level | (here.value == torch.inf)


def _next_start(walker: Walkers, starts: Tensor, step: Step) -> Tensor:
    """Towards a random point: at first so little that a start at a minimum stays in its basin."""
    share = (_FIRST_MOVE * (starts - 1).exp2()).clamp(max=1)
    return between(walker.x, anywhere(1, step), share)


def _is_as_low_as(walker: Walkers, least: Tensor) -> Tensor:
    """A plateau that it has left may be lower than the minimum that it has come to."""
    fall = (walker.first_cost - walker.cost).nan_to_num(0)
    return walker.cost <= least + walker.uncertainty + torch.finfo(fall.dtype).eps ** 0.5 * fall


def is_stationary(walker: Walkers, region: Region) -> Tensor:
    """The relative gradient is small, as it is not at a kink or if the slopes are wrong.

    This is test 7.2.5 of Dennis and Schnabel (1996), "Numerical methods for unconstrained
    optimization and nonlinear equations". The fall since the start is their typical value.
    """
    x, value, gradient, *_ = walker.descent.here
    held = ((x <= region.lower) & (gradient > 0)) | ((x >= region.upper) & (gradient < 0))
    unit = torch.minimum(region.scale, 1 + x.abs()) / region.scale
    slope = longest(gradient.masked_fill(held, 0) * unit)
    size = torch.maximum(value.abs(), walker.first_cost - value)
    eps = torch.finfo(value.dtype).eps
    precision = (walker.noise / size).nan_to_num(0).clamp(min=eps)
    # A minimum of 0 has no size to compare with, but shows by its value alone.
    is_at_zero = value.abs() <= eps**0.5 * slope
    return (slope <= size * (_GRADIENT_POWER * precision.log()).exp()) | is_at_zero
