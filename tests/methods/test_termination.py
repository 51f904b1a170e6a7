"""Each reason for which a population's run ends, and the votes that it then casts."""

import pytest
import torch

from torchode._methods import evidence, termination
from torchode._methods.evidence import Endings, Incumbent
from torchode._step import Box, Step

X = torch.zeros(1, 1, 2, dtype=torch.float64)
STEP = Step(None, Box(*[X - 1, X + 1] * 2), None, None, X.new_tensor([1e-6]))


def one(value):
    return X.new_tensor([[value]])


def run(least=1.0, median=2.0, extent=0.1, distinct=True, at=0.0):
    return termination.Statistics(
        X + at, one(least), one(median), one(distinct).bool(), one(extent)
    )


def trend(median=2.0, stalls=0, horizon=10):
    return termination.Trend(one(median), one(median), one(stalls), one(4), one(horizon))


def incumbent(cost=1.0, votes_for=1, votes_against=0):
    return Incumbent(X, one(cost), one(0), one(votes_for), one(votes_against), one(50), one(10))


def test_statistics_are_those_of_each_run():
    x = torch.arange(12.0).view(1, 6, 2).double() / 20
    cost = x.new_tensor([[3, 1, 2, 7, 8, 9]])
    found = termination.statistics_of(x, cost, x.new_tensor([[[0.11, 0], [0, 0.27]]]), STEP)
    assert (found.least.tolist(), found.median.tolist()) == ([[1, 7]], [[2, 8]])
    assert torch.equal(found.fittest, x[:, [1, 3]])
    assert found.extent[0].tolist() == pytest.approx([0.11 / 1.1, 0.27 / 1.35])


def test_a_run_has_collapsed_far_below_the_square_of_tol():
    assert termination.collapsed(run(extent=1e-15), STEP)
    assert not termination.collapsed(run(extent=1e-12), STEP)


def test_equal_values_count_only_at_distinct_points():
    assert termination.values_are_equal(run(median=1 + 1e-15))
    assert not termination.values_are_equal(run(median=1 + 1e-12))
    assert not termination.values_are_equal(run(median=1, distinct=False))


def test_a_run_stagnates_when_its_median_long_fails_to_fall():
    def reviews_until_over(medians):
        seen = termination.new_trend(one(0), 4, torch.inf)
        for count, median in enumerate(medians, 1):
            over, endings, seen = termination.review(run(median=median), seen, incumbent(), STEP)
            if over:
                assert not endings.arrived
                return count
        return None

    assert reviews_until_over([2, 3] * 20) == 12
    assert reviews_until_over([2 + 1 / n for n in range(1, 40)]) is None


def test_only_rounding_is_left_in_a_tight_or_level_run():
    assert termination.only_rounding_left(run(extent=1e-9), incumbent())
    assert termination.only_rounding_left(run(median=1 + 1e-13), incumbent())
    assert not termination.only_rounding_left(run(median=1 + 1e-6), incumbent())


def test_a_run_is_given_up_if_neither_its_spread_nor_its_pace_makes_up_its_lag():
    slow = run(least=3, median=3.1)
    assert termination.cannot_catch_up(slow, trend(median=3.1), incumbent())
    assert not termination.cannot_catch_up(slow, trend(median=3.3), incumbent())
    assert not termination.cannot_catch_up(slow, trend(median=3.1, horizon=30), incumbent())
    assert not termination.cannot_catch_up(slow, trend(median=3.1), incumbent(cost=2.5))


def test_a_run_has_returned_when_it_gathers_at_a_confirmed_point():
    assert termination.returned(run(extent=1e-4), incumbent(), STEP)
    assert not termination.returned(run(extent=1e-2), incumbent(), STEP)
    assert not termination.returned(run(extent=1e-4, at=0.5), incumbent(), STEP)
    assert not termination.returned(run(extent=1e-4), incumbent(votes_for=0), STEP)


@pytest.mark.parametrize(
    ("cost", "votes", "arrived", "votes_for", "votes_against"),
    [
        (1.0, 1, True, 4, 0),  # It agrees.
        (2.0, 1, True, 3, 1),  # It ended elsewhere.
        (1.0, 1, False, 3, 1),  # It was given up.
        (0.5, 1, True, 1, 3),  # It overturns the others.
        (1.0, 14, True, 7, 0),  # It may not decide alone.
    ],
)
def test_an_ending_votes_for_or_against(cost, votes, arrived, votes_for, votes_against):
    ending = Endings(X + 0.5, one(cost), one(0), one(votes), one(arrived).bool())
    after = evidence.count(incumbent(votes_for=3), ending, STEP)
    assert (after.votes_for, after.votes_against) == (votes_for, votes_against)


def test_dissent_raises_the_votes_that_are_needed():
    assert evidence.convinced(incumbent(votes_for=8))
    assert not evidence.convinced(incumbent(votes_for=8, votes_against=1))
    assert not evidence.convinced(incumbent(votes_for=8), further_votes=1)
    assert evidence.convinced(incumbent(votes_for=28, votes_against=1000))
