"""What a stage of `auto` is: one kind of search, its width, and how long it may gain nothing."""

import enum
from typing import NamedTuple

NEVER = 2**62  # Evaluations.


class Kind(enum.Enum):
    """The searches, each for one kind of landscape."""

    SURROGATE = enum.auto()  # CMA-ES on a quadratic model: the most from a few dozen values.
    CLIMB = enum.auto()  # From the best point, at whatever scale works and in any dimension.
    DESCENTS = enum.auto()  # Quasi-Newton descents, and DE among their minima: whatever is smooth.
    REFINE = enum.auto()  # CMA-ES from the best point, at the scale that the climb has found.
    BROAD = enum.auto()  # CMA-ES from the best point, across the box: kinks, steps and noise.
    SCOUTS = enum.auto()  # Small runs of CMA-ES from anywhere: the same, with several minima.
    WIDE = enum.auto()  # CMA-ES with a large population, which sees the trend under many minima.
    NEAR = enum.auto()  # Runs of CMA-ES around the best point: minima within minima.
    SCAN = enum.auto()  # One coordinate of the best point at a time, across the box.
    SHADE = enum.auto()  # DE that adapts: minima that combine by coordinate, and constraints.
    SEGMENTS = enum.auto()  # DE/rand/1/exp: coordinates that are tied to their neighbours.


class Scale(enum.Enum):
    """Which coordinates a search sees through a logarithm."""

    LINEAR = enum.auto()  # None.
    EVIDENT = enum.auto()  # Those whose bounds are decades apart, and on one side of 0.
    BY_RATIO = enum.auto()  # Also those that reach 0. Trials without any skip the stage.


class Stage(NamedTuple):
    kind: Kind
    size: int  # Points of one run in a step.
    runs: int = 1  # Side by side.
    patience: int = NEVER  # Evaluations without a gain that end a trial's turn.
    least_runs: int = 0  # But not before so many runs have ended.
    limit: int = NEVER  # Evaluations that end it in any case.
    one_run: bool = False  # It also ends with its first run.
    sample: int = 0  # It begins with so many steps of uniform points.
    scale: Scale = Scale.LINEAR
    unless_smooth: bool = False  # Trials skip it if a descent has found an exact minimum.
    unless_rippled: bool = False  # Trials leave it if their slopes are those of ripples.
    only_integers: bool = False  # For a scan: it moves them all in each step, and nothing else.
    may_stop: bool = True  # Enough has been tried that agreement means success.
    sizes: tuple[tuple[int, int], ...] = ()  # From so many steps on, so many points instead.

    def size_at(self, nit: int) -> int:
        return min([self.size, *(size for first, size in self.sizes if nit >= first)])
