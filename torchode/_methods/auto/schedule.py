"""The order of `auto`'s stages, and how wide and patient each is. The budget has no part in it.

An opening spends the first evaluations deeply, on one start. Rounds of growing length follow. All
numbers here are tuned: more for one search delays the others, which suit other landscapes.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from torchode._local import constrained
from torchode._methods.auto.quadratic_model import coefficients
from torchode._methods.auto.scan import ZOOMS
from torchode._methods.auto.stage import NEVER, Kind, Scale, Stage
from torchode._methods.cmaes.rates import default_size

_FEW = 7  # Coordinates. Up to here, models and descents are cheap enough to find nearly all.
_MANY = 20  # Beyond, one slope costs as much as several steps of a climb.
_MOST_POINTS = 1000  # Of one run in a step, and twice that of all. More would only take memory.

# The length of the first round, in evaluations for each coordinate. A stage takes a share of it.
_ROUND, _CONSTRAINED_ROUND = 300, 1000
_ROUND_IN_FEW = 4000  # So that steps are wide enough to be quick, and populations can agree.
_SECOND_ROUND = 8  # Times the first. Large populations need it, and middling ones add little.

_CLIMBERS = 8  # Points in a step.
_LAST_SHADE, _SEGMENTS = 24, 20  # Individuals.
_MOST_RUNS, _MOST_WALKERS = 8, 64  # More make wider steps, and more are cut short at the end.


class Task(NamedTuple):
    """All that the schedule depends on."""

    dim: int
    fixed_size: int | None = None
    has_start: bool = False
    integers: bool = False
    constrained: bool = False
    equalities: bool = False

    @property
    def has_model(self) -> bool:
        """A model starts across the whole box, and knows neither constraints nor integers."""
        special = self.fixed_size or self.has_start or self.integers or self.constrained
        return self.dim <= _FEW and not special

    @property
    def descends(self) -> bool:
        """A slope takes a step of 1 + D points."""
        most = constrained.MOST_COORDINATES if self.constrained else _MOST_POINTS - 1
        return not self.fixed_size and self.dim <= most

    @property
    def tests_for_ripples(self) -> bool:
        """Only the first descent from a uniform sample can, as it starts at an ordinary point."""
        return self.dim > _FEW and not (self.has_start or self.constrained)


def first_sample(dim: int) -> int:
    return min(max(4, dim + 1), 16)


@functools.lru_cache(maxsize=1024)
def stage_at(number: int, task: Task) -> Stage:
    """The first population is stage 0."""
    return next(itertools.islice(stages(task), number - 1, None))


def stages(task: Task) -> Iterator[Stage]:
    """Without end."""
    rounds = itertools.chain.from_iterable(_round(number, task) for number in itertools.count())
    for stage in itertools.chain(_opening(task), rounds):
        yield _at_fixed_size(stage, task.fixed_size) if task.fixed_size else stage


def kinds_for(dim: int, has_constraints: bool) -> list[Kind]:
    """Those that may occur."""
    task = Task(dim, constrained=has_constraints)
    missing = {Kind.SURROGATE: not task.has_model, Kind.DESCENTS: not task.descends}
    return [kind for kind in Kind if not missing.get(kind)]


@functools.lru_cache(maxsize=64)
def most_points(dim: int, budget: int) -> int:
    """About the most that a step holds within a budget."""
    most = spent = 0
    for stage in stages(Task(dim)):
        if spent >= budget:
            break
        width = stage.runs * stage.size
        # Descents also compare every pair of minima, which about doubles their memory.
        most = max(most, min(width, budget) * (2 if stage.kind is Kind.DESCENTS else 1))
        spent += width if stage.one_run else min(stage.patience, stage.limit)
    return most


def _opening(task: Task) -> list[Stage]:
    dim, size = task.dim, _even(default_size(task.dim))
    model = Stage(Kind.SURROGATE, 2, patience=coefficients(dim) + 8, limit=20 * dim)
    climb = Stage(Kind.CLIMB, _CLIMBERS, patience=50 * _CLIMBERS + dim, limit=100 * (dim + 8))
    descent = Stage(
        Kind.DESCENTS,
        dim + 1,
        limit=(dim + 1) * (100 + 20 * dim),
        one_run=True,
        unless_rippled=task.tests_for_ripples,
    )
    run = Stage(Kind.BROAD, size, limit=1000 * dim * dim, one_run=True, unless_smooth=True)
    pair = Stage(Kind.DESCENTS, dim + 1, runs=2, limit=50 * dim, sample=2)
    width = _even(min(max(16, 6 * dim), 64))
    integers = Stage(Kind.SCAN, width, patience=width, limit=4 * width, only_integers=True)
    finds_scale = task.has_start or (not task.descends and dim > _FEW)
    wanted_and_stages = (
        (task.has_model, model),
        (task.descends and dim > _MANY, climb._replace(limit=2 * dim)),
        (task.descends, descent),
        (task.integers, integers),
        (task.integers and task.descends, descent._replace(unless_smooth=True)),
        (finds_scale, climb._replace(unless_smooth=True)),
        (finds_scale, run._replace(kind=Kind.REFINE)),
        (not task.constrained, run),
        (task.descends and dim <= _FEW, pair),  # The next stages are too wide for a small budget.
    )
    deep = [stage._replace(scale=Scale.EVIDENT) for wanted, stage in wanted_and_stages if wanted]
    # No trial stops before it has tried both scales.
    tentative = [stage._replace(may_stop=False) for stage in (*deep, _by_ratio(task, 0))]
    return [*tentative, _restarts(task, 0)]


def _round(number: int, task: Task) -> list[Stage]:
    order: list[Callable[[Task, int], Stage]]
    if task.constrained:
        length = _CONSTRAINED_ROUND * task.dim << number
        order = [_shade, _restarts, _by_ratio, *([] if task.equalities else [_scouts, _near])]
        return [build(task, length) for build in order]
    length = _first_round(task) * (1 if number == 0 else _SECOND_ROUND << number - 1)
    if task.dim <= 3:
        order = [_by_ratio, _shade, _scan, _restarts, _scouts, _wide, _near]
    elif task.dim <= _FEW:
        order = [_by_ratio, _shade, _scan, _segments, _scouts, _restarts, _wide, _near]
    elif number == 0:
        order = [_by_ratio, _scan, _wide, _restarts, _near]
    else:
        order = [_by_ratio, _restarts, _wide, _near, _segments, _restarts, _scan]
    return [build(task, length) for build in order]


def _first_round(task: Task) -> int:
    return (_ROUND_IN_FEW if task.dim <= _FEW else _ROUND) * task.dim


def _restarts(task: Task, length: int) -> Stage:
    """As many local searches from new points as can end within the stage."""
    if not task.descends:
        return _scouts(task, length)
    dim, mainstay = task.dim, task.dim <= _FEW or task.constrained
    patience = length if mainstay else int(0.3 * length)
    one_descent = (dim + 1) * (36 + 3 * dim)
    fewest = max(2, (96 if mainstay else 48) // (dim + 1))
    runs = max(fewest, min(patience // one_descent, _MOST_WALKERS, 2 * _MOST_POINTS // (dim + 1)))
    patience = max(patience, runs * one_descent)
    # Among very many minima, only a whole population of them can confirm the best. Up to D = 3,
    # the opening would do that before a narrow well has had its chance.
    whole_epoch = dim <= _FEW and not task.constrained and (dim > 3 or length > 0)
    if whole_epoch:
        longest = 8 if length == 0 else 4
    else:  # Just above `_FEW`, slow descents are still cheap enough to wait for.
        longest = 4 if _FEW < dim <= _MANY and not task.constrained else 2
    return Stage(
        Kind.DESCENTS,
        dim + 1,
        runs,
        patience,
        least_runs=NEVER if whole_epoch else runs,
        limit=longest * patience,
        sample=math.ceil(36 / (dim + 1)),
        unless_rippled=task.tests_for_ripples,
    )


def _by_ratio(task: Task, length: int) -> Stage:
    """It is short, since many boxes reach 0 for no such reason."""
    stage = _restarts(task, length // 10)
    patience, limit = stage.patience // 4, 2 * stage.patience
    least_runs = min(stage.least_runs, stage.runs)
    return stage._replace(
        scale=Scale.BY_RATIO, patience=patience, least_runs=least_runs, limit=limit
    )


def _scouts(task: Task, length: int) -> Stage:
    return _side_by_side(Kind.SCOUTS, _even(default_size(task.dim)), task.dim, length)


def _near(task: Task, length: int) -> Stage:
    growth = min(length / _first_round(task), 16) ** 0.7
    return _side_by_side(Kind.NEAR, _even(default_size(task.dim) * growth), task.dim, length)


def _side_by_side(kind: Kind, size: int, dim: int, length: int) -> Stage:
    one_run = size * max(150, 40 * dim)
    patience = int(0.4 * length) or one_run
    runs = max(1, min(patience // one_run, _MOST_RUNS))
    return Stage(kind, size, runs, patience, least_runs=1, limit=3 * patience)


def _wide(task: Task, length: int) -> Stage:
    """Its population has chosen a basin after 4.5 D steps or so, and then keeps halving."""
    small, steps = _even(default_size(task.dim)), int(1.5 * max(task.dim, 8))
    size = _even(4 * small * (length / _first_round(task)) ** 1.2)
    sizes = tuple(((2 + k) * steps, _even(max(size >> k, 2 * small))) for k in range(1, 5))
    return Stage(Kind.WIDE, size, limit=size * (200 + 50 * task.dim), one_run=True, sizes=sizes)


def _scan(task: Task, length: int) -> Stage:
    size = _even(min(24 * math.sqrt(length / _first_round(task)), 256))
    every_coordinate = size * ZOOMS * task.dim
    return Stage(Kind.SCAN, size, patience=every_coordinate, limit=4 * every_coordinate)


def _shade(task: Task, length: int) -> Stage:
    """It shrinks in five even steps, since each new shape has its price."""
    patience = int((2.5 if task.constrained else 0.5) * length)
    most = 200 if task.constrained else 4 * task.dim
    size = _even(max(min(0.6 * math.sqrt(patience), most), _LAST_SHADE))
    steps, loss = int(0.22 * patience / size), (size - _LAST_SHADE) / 5
    sizes = tuple((k * steps, _even(size - k * loss)) for k in range(1, 6))
    stage = _one_population(Kind.SHADE, size, patience)._replace(least_runs=1, sizes=sizes)
    # Along constraints it creeps, and the descents that follow are far quicker.
    return stage._replace(limit=patience) if task.constrained else stage


def _segments(task: Task, length: int) -> Stage:
    share = 0.3 if task.dim <= _FEW else 0.7
    return _one_population(Kind.SEGMENTS, _SEGMENTS, int(share * length))


def _one_population(kind: Kind, size: int, patience: int) -> Stage:
    return Stage(kind, size, patience=patience, limit=3 * patience, one_run=True, sample=1)


def _at_fixed_size(stage: Stage, size: int) -> Stage:
    """One run of `size` points, with at least as many steps as the stage would have had."""
    longer = math.ceil(size / (stage.runs * stage.size))
    patience, limit = (min(count * longer, NEVER) for count in (stage.patience, stage.limit))
    return stage._replace(size=size, runs=1, patience=patience, limit=limit, sizes=())


def _even(size: float) -> int:
    """Points come in mirrored pairs."""
    return 2 * math.ceil(min(size, _MOST_POINTS) / 2)
