"""Models that people fit, each with the parameters that they meet and the bounds that they give."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erf, erfc, expit

Pairs = list[tuple[float, float]]


class Family(NamedTuple):
    model: Callable[..., Any]
    axis: Callable[[int], np.ndarray]  # So many values of x.
    points: tuple[int, int]  # Few and many.
    truth: Pairs  # The parameters are uniform in these ranges.
    tight: Pairs
    lazy: Pairs
    loss: str = "squared"


FAMILIES: dict[str, Family] = {}


def family(*fields: Any, **named: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def register(model: Callable[..., Any]) -> Callable[..., Any]:
        FAMILIES[model.__name__.replace("_", " ")] = Family(model, *fields, **named)
        return model

    return register


def even(first: float, last: float) -> Callable[[int], np.ndarray]:
    return lambda count: np.linspace(first, last, count)


def by_ratio(first: float, last: float) -> Callable[[int], np.ndarray]:
    return lambda count: np.geomspace(first, last, count)


ANY, POSITIVE, PHASE = (-1e4, 1e4), (0, 1e4), (-np.pi, np.pi)


@family(
    by_ratio(50, 4000),
    (6, 40),
    truth=[(800, 1200), (1700, 2300), (200, 2000)],
    tight=[(0, 2000), (0, 4000), (50, 5000)],
    lazy=[(0, 1e5), (0, 1e5), (1, 1e5)],
)
def inversion_recovery(t: Any, a: Any, b: Any, t1: Any) -> Any:
    return abs(a - b * np.exp(-t / t1))


@family(
    by_ratio(0.02, 10),
    (10, 100),
    truth=[(0.5, 2), (2, 10), (0.5, 2), (0.1, 0.8), (0, 0.5)],
    tight=[(0, 5), (0.05, 20), (0, 5), (0.05, 20), (-1, 1)],
    lazy=[ANY, (0, 1e3), ANY, (0, 1e3), ANY],
)
def two_decays(t: Any, a: Any, fast: Any, b: Any, slow: Any, offset: Any) -> Any:
    return a * np.exp(-fast * t) + b * np.exp(-slow * t) + offset


@family(
    by_ratio(1e-6, 1e-2),
    (8, 100),
    truth=[(0.5, 2), (2e-5, 1e-3), (0.4, 1), (0, 0.3)],
    tight=[(0, 5), (1e-6, 1e-2), (0.1, 2), (-1, 1)],
    lazy=[ANY, (1e-12, 1e3), (0, 10), ANY],
)
def stretched_decay(t: Any, a: Any, tau: Any, beta: Any, offset: Any) -> Any:
    return a * np.exp(-((t / tau) ** beta)) + offset


@family(
    even(4000, 6000),
    (60, 400),
    truth=[(0.3, 1), (4100, 5900), (5, 20), (0.9, 1.1)],
    tight=[(0, 2), (4000, 6000), (1, 100), (0, 2)],
    lazy=[ANY, (0, 1e4), (0, 1e4), ANY],
)
def narrow_resonance(f: Any, depth: Any, centre: Any, width: Any, level: Any) -> Any:
    return level - depth / (1 + ((f - centre) / width) ** 2)


@family(
    even(-10, 10),
    (14, 150),
    truth=[(0.5, 2), (-3, 3), (-5, 5), (0.7, 2), (0, 1)],
    tight=[(0, 5), (-5, 5), (-10, 10), (0.2, 5), (-1, 2)],
    lazy=[ANY, (-100, 100), (-20, 20), (0, 100), ANY],
)
def fano_resonance(e: Any, a: Any, q: Any, centre: Any, width: Any, level: Any) -> Any:
    detuning = (e - centre) / width
    return a * (q + detuning) ** 2 / (1 + detuning**2) + level


@family(
    even(0, 10),
    (16, 120),
    truth=[(0.5, 2), (3, 5), (0.5, 1.2), (0.5, 2), (5, 7), (0.5, 1.2), (0, 0.5)],
    tight=[(0, 5), (0, 10), (0.2, 3), (0, 5), (0, 10), (0.2, 3), (-1, 1)],
    lazy=[POSITIVE, (-10, 20), (0, 100), POSITIVE, (-10, 20), (0, 100), ANY],
)
def two_peaks(x: Any, a1: Any, c1: Any, w1: Any, a2: Any, c2: Any, w2: Any, level: Any) -> Any:
    first = a1 * np.exp(-0.5 * ((x - c1) / w1) ** 2)
    return first + a2 * np.exp(-0.5 * ((x - c2) / w2) ** 2) + level


@family(
    even(0, 10),
    (20, 200),
    truth=[(0.5, 2), (2, 8), (0.6, 3), (0, 1)],
    tight=[(0, 5), (0, 10), (0.1, 5), (-1, 2)],
    lazy=[ANY, (-10, 20), (0, 100), ANY],
)
def box_pulse(t: Any, height: Any, centre: Any, length: Any, level: Any) -> Any:
    return level + height * (abs(t - centre) < length / 2)


@family(
    even(0, 100),
    (12, 150),
    truth=[(0.5, 2), (20, 80), (2, 10), (0, 1), (-0.02, 0.02)],
    tight=[(-5, 5), (0, 100), (0.5, 30), (-3, 3), (-0.1, 0.1)],
    lazy=[ANY, (-1e3, 1e3), (0, 1e3), ANY, ANY],
)
def step_on_a_slope(x: Any, height: Any, edge: Any, width: Any, level: Any, slope: Any) -> Any:
    return height * erf((x - edge) / width) + level + slope * x


@family(
    even(0, 4),
    (16, 100),
    truth=[(0.5, 3), (0.1, 1), (2, 10), PHASE, (-1, 1)],
    tight=[(0, 5), (0, 2), (1, 11), PHASE, (-2, 2)],
    lazy=[ANY, (0, 100), (0, 100), (-10, 10), ANY],
)
def damped_oscillation(t: Any, a: Any, rate: Any, w: Any, phase: Any, offset: Any) -> Any:
    return a * np.exp(-rate * t) * np.sin(w * t + phase) + offset


@family(
    even(0, 10),
    (24, 120),
    truth=[(0.5, 2), (1, 3), PHASE, (0.3, 1), (3.3, 6), PHASE],
    tight=[(0, 3), (0.5, 7), PHASE, (0, 3), (0.5, 7), PHASE],
    lazy=[ANY, (0, 30), (-10, 10), ANY, (0, 30), (-10, 10)],
)
def two_tones(t: Any, a1: Any, w1: Any, p1: Any, a2: Any, w2: Any, p2: Any) -> Any:
    return a1 * np.sin(w1 * t + p1) + a2 * np.sin(w2 * t + p2)


@family(
    even(0, 48),
    (9, 97),
    truth=[(0.5, 2), (0.15, 0.6), (10, 30), (0.3, 3), (0, 0.1)],
    tight=[(0, 3), (0.01, 2), (0, 48), (0.05, 10), (-1, 1)],
    lazy=[POSITIVE, (0, 100), (-1e3, 1e3), (0, 100), ANY],
)
def richards_growth(t: Any, top: Any, rate: Any, middle: Any, shape: Any, blank: Any) -> Any:
    return top * (1 + shape * np.exp(-rate * (t - middle))) ** (-1 / shape) + blank


@family(
    by_ratio(1e-10, 1e-4),
    (9, 60),
    truth=[(50, 200), (1e-9, 1e-8), (50, 200), (3e-7, 5e-6)],
    tight=[(0, 500), (1e-11, 1e-3), (0, 500), (1e-11, 1e-3)],
    lazy=[(0, 1e6), (0, 1), (0, 1e6), (0, 1)],
)
def two_site_binding(ligand: Any, b1: Any, k1: Any, b2: Any, k2: Any) -> Any:
    return b1 * ligand / (k1 + ligand) + b2 * ligand / (k2 + ligand)


@family(
    even(1, 10),
    (7, 80),
    truth=[(0.5, 3), (0.5, 0.999), (0.2, 1.5)],
    tight=[(0, 10), (0, 2), (0.05, 3)],
    lazy=[ANY, (-100, 100), (-10, 10)],
)
def power_law_from_a_threshold(x: Any, a: Any, threshold: Any, power: Any) -> Any:
    """Not a number where the threshold is above the first point."""
    return a * (x - threshold) ** power


@family(
    by_ratio(1, 1000),
    (10, 80),
    truth=[(1, 5), (10, 200), (0.2, 1), (-1.5, -0.3)],
    tight=[(0, 10), (1, 1000), (-3, 3), (-3, 3)],
    lazy=[POSITIVE, (0, 1e5), (-10, 10), (-10, 10)],
)
def broken_power_law(x: Any, a: Any, knee: Any, below: Any, above: Any) -> Any:
    return a * (x / knee) ** np.where(x < knee, below, above)


@family(
    by_ratio(0.1, 1e6),
    (7, 60),
    truth=[(5, 50), (100, 1000), (1e-6, 3e-5), (0.7, 1), (10, 100)],
    tight=[(0, 100), (10, 5000), (1e-7, 1e-3), (0.5, 1), (0, 500)],
    lazy=[(0, 1e6), (0, 1e9), (0, 1), (0, 1), (0, 1e6)],
)
def randles_impedance(w: Any, series: Any, transfer: Any, q: Any, n: Any, warburg: Any) -> Any:
    faradaic = transfer + warburg * (1 - 1j) / np.sqrt(w)
    return series + 1 / (1 / faradaic + q * (1j * w) ** n)


@family(
    even(-10, 10),
    (21, 101),
    truth=[(8, 40), (-3, 3), (0.8, 2), (0.3, 0.6), (-0.029, 0.029)],
    tight=[(0, 100), (-10, 10), (0.1, 5), (0, 10), (-1, 1)],
    lazy=[POSITIVE, (-100, 100), (0, 100), ANY, ANY],
    loss="poisson",
)
def peak_of_counts(x: Any, height: Any, centre: Any, width: Any, level: Any, slope: Any) -> Any:
    return height * np.exp(-0.5 * ((x - centre) / width) ** 2) + level + slope * x


# Nothing in `fit` is tuned on the families below.


@family(
    by_ratio(0.25, 48),
    (10, 80),
    truth=[(5, 20), (0.8, 3), (0.05, 0.3), (0.1, 1.2)],
    tight=[(0, 50), (0.1, 10), (0.01, 1), (0, 4)],
    lazy=[POSITIVE, (0, 100), (0, 100), (0, 48)],
)
def absorption_after_a_lag(t: Any, dose: Any, uptake: Any, clearance: Any, lag: Any) -> Any:
    since = np.maximum(t - lag, 0)
    return dose * (np.exp(-clearance * since) - np.exp(-uptake * since))


@family(
    even(0, 20),
    (15, 200),
    truth=[(1, 5), (4, 10), (0.5, 1.2), (0.5, 3), (0, 0.2)],
    tight=[(0, 10), (0, 20), (0.1, 3), (0.2, 10), (-1, 1)],
    lazy=[ANY, (-100, 100), (0, 100), (0, 1e3), ANY],
)
def tailing_peak(t: Any, area: Any, centre: Any, width: Any, tail: Any, level: Any) -> Any:
    """The exponentially modified Gaussian of chromatography."""
    decay = np.exp(0.5 * (width / tail) ** 2 - (t - centre) / tail)
    rise = erfc((width / tail - (t - centre) / width) / np.sqrt(2))
    return level + area / (2 * tail) * decay * rise


@family(
    even(-50, 50),
    (15, 200),
    truth=[(0.5, 2), PHASE, (0.3, 0.9), (-0.6, 0.6), (-30, 30), (3, 10)],
    tight=[(0, 3), PHASE, (0, 1), (-1.5, 1.5), (-50, 50), (0.5, 30)],
    lazy=[POSITIVE, (-10, 10), (0, 100), (-10, 10), (-500, 500), (0, 1e3)],
)
def notch_resonator(
    f: Any, gain: Any, phase: Any, depth: Any, tilt: Any, centre: Any, width: Any
) -> Any:
    dip = depth * np.exp(1j * tilt) / (1 + 2j * (f - centre) / width)
    return gain * np.exp(1j * phase) * (1 - dip)


@family(
    even(-6, 6),
    (25, 240),
    truth=[(0.005, 0.03), (-2, 2), (2, 4), (0.3, 0.9), (0.99, 1.01)],
    tight=[(0, 0.1), (-6, 6), (0.5, 8), (0.05, 2), (0.9, 1.1)],
    lazy=[(0, 1), (-20, 20), (0, 50), (0, 50), POSITIVE],
)
def trapezoid_transit(t: Any, depth: Any, middle: Any, length: Any, ingress: Any, flux: Any) -> Any:
    return flux - depth * np.clip((length / 2 - abs(t - middle)) / ingress, 0, 1)


@family(
    even(1, 365),
    (14, 120),
    truth=[(0.1, 0.3), (0.3, 0.6), (80, 150), (5, 20), (240, 310), (5, 25)],
    tight=[(0, 1), (0, 1), (1, 365), (1, 60), (1, 365), (1, 60)],
    lazy=[ANY, ANY, (-1e3, 1e3), (0, 1e3), (-1e3, 1e3), (0, 1e3)],
)
def growing_season(
    day: Any, winter: Any, green: Any, spring: Any, rise: Any, autumn: Any, fall: Any
) -> Any:
    return winter + green * (expit((day - spring) / rise) - expit((day - autumn) / fall))
