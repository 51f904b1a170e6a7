"""How much effort a curve gets: stages of more and more starts, until its best fit is beyond doubt.

A curve's path depends on its own data and the seed, and on no other curve.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchode._fit import starts
from torchode._fit.curves import Curves
from torchode._fit.descent import finish, race
from torchode._fit.losses import misfit
from torchode._fit.outcome import Outcome, Reason
from torchode._fit.uncertainty import covariance_of, quick_inverse
from torchode._local import levenberg_marquardt as lm
from torchode._local.levenberg_marquardt import Walkers
from torchode._minimize import minimize
from torchode._tree import join_trials, take_trials


class Stage(NamedTuple):
    cells: int  # Of the box.
    samples: int  # In each cell.
    starts: int  # From the best cells.
    along_axes: int  # Starts for each sampled parameter, with the others as in the best fit.
    clean: int  # A clean fit is accepted once so many starts have reached it.
    noisy: int  # So is one that leaves only noise, if this stage did not improve on it.
    other: int  # And so is any other.


_NEVER = 10**6
STAGES = (
    Stage(16, 32, 2, 0, clean=2, noisy=_NEVER, other=_NEVER),
    Stage(16, 32, 4, 0, clean=2, noisy=6, other=_NEVER),
    Stage(16, 32, 8, 2, clean=3, noisy=9, other=_NEVER),
    Stage(32, 32, 24, 4, clean=3, noisy=3, other=6),
    Stage(128, 32, 96, 8, clean=2, noisy=2, other=3),
)
_UNSHARED = 4  # Samples that each curve must evaluate for itself are so many times fewer.
_AXIS_SAMPLES = 8
_SHARP = 0.1  # Of the reach: the largest standard error of a clean fit.
# Standard deviations of the residuals' autocorrelation. Fitting itself makes it negative.
_SMOOTH, _ALTERNATING = 3.0, 4.5
_EXPLAINED = 0.5  # The least share of the data's variance that a clean fit accounts for.
_EXACT = 1e4  # In roundings: a cost that no other fit could beat by anything that matters.
_SEARCH_STEPS = 200


class Standing(NamedTuple):
    """Of the curves that are still in doubt."""

    rows: Tensor  # (curves,): in the block
    best: Walkers
    hits: Tensor  # (curves,): independent starts that reached `best`
    starts: Tensor  # (curves,)


def fit_block(
    curves: Curves, seed: int, absolute: bool, most_walkers: int
) -> Iterator[tuple[Tensor, Outcome]]:
    """Yield the rows and the outcome of curves, as they finish."""
    doubtful = _first_standing(curves)
    for number, stage in enumerate(STAGES):
        count = stage.starts + stage.along_axes * len(starts.sampled_axes(curves))
        places = torch.arange(len(doubtful.rows), device=curves.y.device)
        left = []
        for part in places.split(max(1, most_walkers // count)):
            standing = take_trials(doubtful, part)
            left.append(_run_stage(curves.take(standing.rows), standing, seed, number))
        standing, settled = join_trials(left)
        if len(rows := settled.nonzero()[:, 0]):
            yield _conclude(curves, take_trials(standing, rows), Reason.AGREED, absolute)
        doubtful = take_trials(standing, (~settled).nonzero()[:, 0])
        if not len(doubtful.rows):
            return
    # One call for each curve: in a batch, its random numbers would depend on which others are left.
    for place in torch.arange(len(doubtful.rows)).split(1):
        standing = take_trials(doubtful, place)
        curve = curves.take(standing.rows)
        best, _ = race(curve, _global_search(curve, seed), standing.best)
        standing = standing._replace(best=best, starts=standing.starts + 1)
        yield _conclude(curves, standing, Reason.SEARCHED, absolute)


def _first_standing(curves: Curves) -> Standing:
    """The descent from p0, where there is one."""
    (lower, upper), count = curves.region[:2], len(curves)
    x = lower.expand(count, -1).clone()
    nothing = torch.full_like(curves.size, torch.inf), x * 0, torch.diag_embed(x * 0)
    best, none = lm.begin(x, lm.Quadratic(*nothing)), torch.zeros_like(curves.count)
    rows = torch.arange(count, device=x.device)
    if curves.guess is None:
        return Standing(rows, best, none, none)
    guess = torch.where(curves.guess.isnan(), (lower + upper) / 2, curves.guess).clamp(lower, upper)
    best, reached = race(curves, guess.expand_as(x)[:, None], best)
    return Standing(rows, best, reached[:, 1].long(), none + 1)


def _run_stage(curves: Curves, before: Standing, seed: int, number: int) -> tuple[Standing, Tensor]:
    """The new standing, and which curves it settles."""
    stage = STAGES[number]
    shared = len(curves.region.lower) == 1 and not curves.model.own_x
    samples = stage.samples if shared else stage.samples // _UNSHARED
    points = starts.spread_starts(curves, seed, number, stage.cells, samples, stage.starts)
    if stage.along_axes:
        near = starts.axis_starts(
            curves, before.best.x, seed, number, stage.along_axes, _AXIS_SAMPLES
        )
        points = torch.cat([points, near], 1)
    best, reached = race(curves, points, before.best, hasty=number == 0)
    # A start that was made from the best fit is no independent witness to it.
    stood = reached[:, 0]
    hits = before.hits * stood + reached[:, 1 : 1 + stage.starts].sum(1)
    noise = _leaves_noise(curves, best)
    settled = noise & _is_sharp(curves, best) & (hits >= stage.clean)
    settled |= stood & (hits >= torch.where(noise, stage.noisy, stage.other))
    settled |= best.cost <= _EXACT * curves.rounding
    if number > 2:  # A search cannot follow a cost that is nowhere finite.
        settled |= best.cost == torch.inf
    return Standing(before.rows, best, hits, before.starts + points.shape[1]), settled


def _is_sharp(curves: Curves, best: Walkers) -> Tensor:
    """Whether the data pin every parameter down, inside its bounds. If not, rivals are likely."""
    lower, upper = curves.region[:2]
    variance = quick_inverse(curves, best)[0].diagonal(dim1=1, dim2=2)
    error = (variance * (best.cost / curves.freedom)[:, None]).sqrt()
    narrow = error < _SHARP * lm.reach(best.x, curves.region)
    sharp = (narrow & (lower < best.x) & (best.x < upper)) | (lower == upper)
    return sharp.all(1) & (best.cost < (1 - _EXPLAINED) * curves.spread.square())


def _leaves_noise(curves: Curves, best: Walkers) -> Tensor:
    """Whether neighbouring residuals are unrelated. A wrong minimum leaves a pattern in them."""
    found = []
    for rows in curves.slices(1):
        residual = curves.compare(best.x[rows, None], rows)[1].residual
        x = curves.x[0, rows] if curves.model.own_x else curves.x
        if x.shape in (residual.shape, residual.shape[1:]):
            residual = residual.gather(1, x.argsort(dim=-1, stable=True).expand_as(residual))
        unit = residual.square().sum(1) / curves.count[rows].to(residual).sqrt()
        # At a quarter of a period for each point, an oscillation shows only in the second lag.
        first, second = ((residual[:, k:] * residual[:, :-k]).sum(1) for k in (1, 2))
        alternating = torch.minimum(first, second) < -_ALTERNATING * unit
        found.append((first <= _SMOOTH * unit) & ~alternating)
    return torch.cat(found)


def _global_search(curve: Curves, seed: int) -> Tensor:
    """The best point that differential evolution finds for one curve: (1, 1, P)."""
    region = curve.region
    dim = region.lower.shape[1]
    by_decades = torch.zeros_like(region.linear) if region.geometric is None else region.geometric

    def in_box(unit: Tensor) -> Tensor:
        return starts.place(starts.Samples(unit, by_decades), region)[0]

    def cost(unit: Tensor) -> Tensor:
        costs = []
        for part in in_box(unit).split(max(1, curve.room // curve.y.shape[1]), 1):
            values = curve.compare(part)[0][0]
            costs.append(misfit(curve.loss, values, curve.y, curve.weight).terms.sum(1))
        return torch.cat(costs)[None]

    found = minimize(
        cost,
        [(0, 1)] * dim,
        method="lshade",
        pop_size=20 * dim,
        max_evals=_SEARCH_STEPS * 5 * dim,
        seed=seed,
        device=curve.y.device,
        dtype=curve.y.dtype,
        compile=False,
        progress=False,
    )
    return in_box(found.x[None].nan_to_num(0.5))


def _conclude(
    block: Curves, standing: Standing, reason: Reason, absolute: bool
) -> tuple[Tensor, Outcome]:
    curves = block.take(standing.rows)
    best, converged = finish(curves, standing.best)
    covariance, at_bound, undetermined = covariance_of(curves, best, absolute)
    failed = best.cost == torch.inf
    reasons = torch.where(converged, int(reason), int(Reason.NOT_CONVERGED))
    return standing.rows, Outcome(
        best.x.masked_fill(failed[:, None], torch.nan),
        covariance.masked_fill(failed[:, None, None], torch.nan),
        at_bound & ~failed[:, None],
        undetermined & ~failed[:, None],
        best.cost.masked_fill(failed, torch.nan),
        curves.freedom,
        standing.starts,
        reasons.masked_fill(failed, Reason.MODEL_NOT_FINITE),
    )
