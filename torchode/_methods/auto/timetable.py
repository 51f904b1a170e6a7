"""Which search runs when, and how wide. It is plain arithmetic on the budget.

All trials follow one timetable, so a step pays for one search only, and for no padding.
"""

import enum
import functools
import math
from typing import NamedTuple

from torchode._local import constrained

_STAGES = 6  # A population shrinks in this many stages, because a new shape has its price.
_MOST_POINTS = 1000
_FEW = 8  # Coordinates.
_WIDTH = 256  # Points in a step, where the budget allows it.
_MOST_RUNS = 8
SCAN_ZOOMS = 3  # Steps for each coordinate: one across the box, then closer to the best of those.
_LAST_DE = 24  # Individuals, at the end of a run.


class Kind(enum.Enum):
    """The searches, each for one kind of landscape."""

    DESCENTS = enum.auto()  # Quasi-Newton descents, and DE among their minima: whatever is smooth.
    CLIMB = enum.auto()  # From the best point, where a gradient would take too many values.
    SCOUTS = enum.auto()  # Small ES runs from anywhere: kinks, steps and noise.
    DE = enum.auto()  # Minima that can be combined coordinate by coordinate.
    SCAN = enum.auto()  # One coordinate of the best point at a time, across the box.
    WIDE = enum.auto()  # A large ES population, which sees the trend under many minima.
    NEAR = enum.auto()  # ES runs around the best point: minima within minima.


# The shares of a round, in their order. The opening takes the rest.
_PLAIN = (
    (Kind.SCOUTS, 0.06),
    (Kind.DE, 0.22),
    (Kind.SCAN, 0.055),
    (Kind.WIDE, 0.3),
    (Kind.NEAR, 0.17),
)
# In few dimensions, descents find nearly all that there is, and a small DE confirms it soonest.
_IN_FEW_DIMENSIONS = (Kind.DE, 0.26), (Kind.SCAN, 0.02), (Kind.SCOUTS, 0.2)
_WITH_INEQUALITIES = (Kind.SCOUTS, 0.1), (Kind.DE, 0.55), (Kind.DESCENTS, 0.1), (Kind.NEAR, 0.1)
_WITH_EQUALITIES = (Kind.DE, 0.35), (Kind.DESCENTS, 0.25)
_DISPENSABLE = Kind.NEAR, Kind.DE, Kind.SCAN, Kind.WIDE  # A short round drops these in turn.


class Job(NamedTuple):
    """What a timetable depends on."""

    budget: int
    dim: int
    fixed_size: int | None = None
    constrained: bool = False
    equalities: bool = False

    @property
    def is_small(self) -> bool:
        return self.dim < _FEW and not self.constrained

    @property
    def descends(self) -> bool:
        """Whether it can afford enough gradients by differences, each of 1 + D points."""
        most = constrained.MOST_COORDINATES if self.constrained else _MOST_POINTS
        gradients = self.budget // (self.dim + 1)
        return not self.fixed_size and self.dim <= most and gradients >= min(4 + self.dim, 30)


class Phase(NamedTuple):
    """The evaluations from `start` up to `end`: so many runs, with a size at either end."""

    kind: Kind
    start: int
    end: int
    runs: int
    first_size: int
    last_size: int

    def size_at(self, nfev: int) -> int:
        stage = min(_STAGES * (nfev - self.start) // (self.end - self.start), _STAGES - 1)
        pairs_lost = (self.first_size - self.last_size) * stage // (2 * (_STAGES - 1))
        return self.first_size - 2 * pairs_lost


def sample_size(dim: int, budget: int) -> int:
    """Of the first population. In few dimensions it is wide, since it may hit a narrow well."""
    wanted = 800 if dim <= 3 else max(16, min(160, 20_000 // dim))
    return min(budget, max(4, min(wanted, budget // 25 if budget > 200 * dim else budget // 60)))


def phase_at(nfev: int, job: Job) -> Phase:
    """The phase of the step that follows `nfev` evaluations."""
    timetable = phases(job)
    return next((phase for phase in timetable if nfev < phase.end), timetable[-1])


@functools.lru_cache(maxsize=64)
def phases(job: Job) -> list[Phase]:
    """Rounds that double in length, so a generous budget does not delay an easy problem."""
    found: list[Phase] = []
    start, length = 0, max(40_000, 1000 * job.dim**2, 1000 * (job.fixed_size or 0))
    length *= 2 if job.constrained else 1
    while start < job.budget:
        if job.budget - start < 2 * length:
            length = job.budget - start
        for kind, evals in _divide_round(length, job):
            fixed = (1, job.fixed_size, job.fixed_size) if job.fixed_size else None
            found.append(Phase(kind, start, start + evals, *(fixed or _shape(kind, evals, job))))
            start += evals
        length *= 2
    return found


def _divide_round(length: int, job: Job) -> list[tuple[Kind, int]]:
    """The phases of a round, and the evaluations that each gets."""
    opening = Kind.DESCENTS if job.descends else Kind.DE if job.equalities else Kind.CLIMB
    if opening is Kind.CLIMB and job.dim <= 10:
        opening = Kind.SCOUTS
    plain = _IN_FEW_DIMENSIONS if job.is_small else _PLAIN
    wanted = (
        _WITH_EQUALITIES if job.equalities else _WITH_INEQUALITIES if job.constrained else plain
    )
    shares = [pair for pair in wanted if job.descends or pair[0] is not Kind.DESCENTS]
    shortest = max((500 if job.is_small else 200) * job.dim, 60 * (job.fixed_size or 0))
    later = length * sum(share for _, share in shares)
    for dispensable in (*_DISPENSABLE, None):
        total = sum(share for _, share in shares)
        parts = [(kind, int(later * share / total)) for kind, share in shares]
        if all(evals >= (60 * job.dim if kind is Kind.SCAN else shortest) for kind, evals in parts):
            return [(opening, length - sum(evals for _, evals in parts)), *parts]
        shares = [pair for pair in shares if pair[0] is not dispensable]
    return [(opening, length)]


def _shape(kind: Kind, evals: int, job: Job) -> tuple[int, int, int]:
    """As many runs and points as can converge within `evals` evaluations."""
    dim = job.dim
    small = 2 * max(4, round(2 + 1.75 * math.log(dim)))  # About CMA-ES's 4 + 3 ln D, in pairs.

    def even(size: float, least: int) -> int:
        return 2 * round(min(max(size, least), _MOST_POINTS) / 2)

    def runs(size: int, steps: int, most: int) -> tuple[int, int, int]:
        most = min(most, max(_WIDTH // size, 8), 2 * _MOST_POINTS // size)
        return max(1, min(evals // (size * steps), most)), size, size

    if kind is Kind.DESCENTS:
        most = 16 * max(dim, 2)
        # A few walkers keep a pool of workers busy, even if each is left with fewer steps.
        return max(
            runs(dim + 1, 60 + 6 * dim, most), runs(dim + 1, dim * min(dim, 8), min(most, 5))
        )
    if kind is Kind.CLIMB:
        return runs(min(12, max(4, evals // 8)), 1, 1)
    if kind is Kind.DE:
        most = 4 * dim if job.is_small else 200
        return 1, even(min(0.6 * math.sqrt(evals), most), _LAST_DE), _LAST_DE
    if kind is Kind.SCAN:
        return runs(even(min(evals / (SCAN_ZOOMS * dim) - 1, _WIDTH), small), 1, 1)
    if kind is Kind.WIDE:
        return 1, even(evals / (8 * dim), 2 * small), even(evals / (60 * dim), 2 * small)
    size = even(min(4 * dim, evals / (60 * dim)), small) if kind is Kind.NEAR else small
    # In few dimensions the scouts are left with the valleys that were too thin for differences.
    steps = 200 * dim if job.is_small and dim > 2 else max(40 * dim, 150)
    return runs(min(size, max(4, evals // 4)), steps, _MOST_RUNS)
