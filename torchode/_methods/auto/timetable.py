"""Which search runs when, and with how many points. It is plain arithmetic on the budget.

All trials follow one timetable, so a step pays for one search only, and for no padding.
"""

import enum
import functools
import math
from typing import NamedTuple

_STAGES = 6  # A population shrinks in this many stages, because a new shape has its price.
_MOST_POINTS = 1000


class Kind(enum.Enum):
    """The searches, each for one kind of landscape."""

    SCOUT = enum.auto()  # Small ES runs from anywhere: one basin, or a few unrelated ones.
    DE = enum.auto()  # Minima that can be combined coordinate by coordinate.
    SCAN = enum.auto()  # One coordinate of the best point at a time, across the box.
    WIDE = enum.auto()  # A large ES population, which sees the trend under many minima.
    NEAR = enum.auto()  # ES runs around the best point: minima within minima.


# A round opens with scouts, and goes on in this order.
_ORDER = (Kind.DE, Kind.SCAN, Kind.SCOUT, Kind.WIDE, Kind.NEAR)
_OPENING_SHARE, _SCAN_SHARE = 0.12, 0.05
_LATER_SHARES = {Kind.DE: 0.2, Kind.SCOUT: 0.12, Kind.WIDE: 0.36, Kind.NEAR: 0.2}
_DISPENSABLE = (Kind.DE, Kind.WIDE, Kind.NEAR, Kind.SCOUT)  # A short round drops these in turn.


class Phase(NamedTuple):
    """The evaluations from `start` up to `end`, and the population's size at either."""

    kind: Kind
    start: int
    end: int
    first_size: int
    last_size: int

    def size_at(self, nfev: int) -> int:
        stage = min(_STAGES * (nfev - self.start) // (self.end - self.start), _STAGES - 1)
        pairs_lost = (self.first_size - self.last_size) * stage // (2 * (_STAGES - 1))
        return self.first_size - 2 * pairs_lost


def scout_size(dim: int) -> int:
    """About the 4 + 3 ln D points that CMA-ES usually takes, in pairs."""
    return 2 * max(4, round(2 + 1.75 * math.log(dim)))


def phase_at(nfev: int, budget: int, dim: int, fixed_size: int | None) -> Phase:
    """The phase of the step that follows `nfev` evaluations."""
    phases = _phases(budget, dim, fixed_size)
    return next((phase for phase in phases if nfev < phase.end), phases[-1])


@functools.lru_cache(maxsize=64)
def _phases(budget: int, dim: int, fixed_size: int | None) -> list[Phase]:
    """Rounds that double in length, so a generous budget does not delay an easy problem."""
    phases: list[Phase] = []
    start, length = 0, max(12_000, 600 * dim * dim, 1000 * (fixed_size or 0))
    while start < budget:
        if budget - start < 2 * length:
            length = budget - start
        for kind, evals in _divide_round(length, dim, fixed_size or 0):
            sizes = (fixed_size, fixed_size) if fixed_size else _sizes(kind, evals, dim)
            phases.append(Phase(kind, start, start + evals, *sizes))
            start += evals
        length *= 2
    return phases


def _divide_round(length: int, dim: int, size: int) -> list[tuple[Kind, int]]:
    """The phases of a round, and the evaluations that each gets."""
    # Learning the shape of a basin takes about 100 D^2 evaluations. A small problem leaves
    # time for a few more runs, which may agree and end it.
    opening = max(_OPENING_SHARE * length, min(100 * dim * max(dim, 12), 0.4 * length))
    shortest = max(200 * dim, 60 * size)
    scan = min(400 * dim, int(_SCAN_SHARE * length))
    scan = scan if scan >= max(100 * dim, 2 * size * dim) else 0
    shares = dict(_LATER_SHARES)
    for dispensable in _DISPENSABLE:
        scale = (length - opening - scan) / sum(shares.values())
        if scale * min(shares.values()) >= shortest:
            later = {Kind.SCAN: scan} | {kind: int(scale * share) for kind, share in shares.items()}
            phases = [(kind, later[kind]) for kind in _ORDER if later.get(kind)]
            return [(Kind.SCOUT, length - sum(later.values())), *phases]
        del shares[dispensable]
    return [(Kind.SCOUT, length)]


def _sizes(kind: Kind, evals: int, dim: int) -> tuple[int, int]:
    """Populations that can converge within `evals` evaluations."""
    small = scout_size(dim)

    def even(size: float, least: int) -> int:
        return 2 * round(min(max(size, least), _MOST_POINTS) / 2)

    if kind is Kind.DE:
        return even(min(0.4 * math.sqrt(evals), 200), 20), 16
    if kind is Kind.SCAN:
        return 2 * small, 2 * small
    if kind is Kind.WIDE:
        return even(evals / (8 * dim), 2 * small), 2 * small
    size = even(min(4 * dim, evals / (40 * dim)), small) if kind is Kind.NEAR else small
    return size, size
