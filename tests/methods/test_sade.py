import pytest
import torch
from methods.stepping import Stepper
from scipy import stats

import torchode
from torchode._methods.sade import _normal_in_unit_interval


def counts(state):
    """How many individuals have each strategy: (trials, 4)."""
    return (state.strategy == torch.arange(4)).sum(1)


def reward(search, generations, wins):
    for _ in range(generations):
        search.ask()
        won = wins(search.state.strategy, search.state.CR).squeeze(-1)
        search.tell(torch.where(won, search.state.cost, torch.inf))


def test_strategies_are_dealt_evenly_and_shuffled_during_the_first_period():
    search = Stepper(torchode.SaDE(learning_period=5), size=48)
    reward(search, 5, lambda strategy, CR: strategy == 0)
    assert (counts(search.state) == 12).all()
    assert search.state.strategy[:, 0].unique().tolist() == [0, 1, 2, 3]
    assert search.state.CR.mean() == pytest.approx(0.5, abs=0.01)


def test_it_favours_the_strategy_that_succeeded_in_the_last_period():
    search = Stepper(torchode.SaDE(learning_period=5), size=104)
    reward(search, 6, lambda strategy, CR: strategy == 2)
    assert counts(search.state).tolist() == [[1, 1, 101, 1]] * 20  # Rates of 0 and 1, plus 0.01.
    reward(search, 6, lambda strategy, CR: strategy == 0)
    assert counts(search.state).tolist() == [[101, 1, 1, 1]] * 20


def test_each_strategy_centres_CR_on_the_median_of_its_own_successes():
    search = Stepper(torchode.SaDE(learning_period=10), size=100)
    reward(search, 11, lambda strategy, CR: (CR > 0.5) == (strategy == 0))
    quartile = stats.norm.ppf(0.75, scale=0.1)
    strategy, CR = search.state.strategy, search.state.CR
    assert CR[strategy == 0].mean() == pytest.approx(0.5 + quartile, abs=0.015)
    assert CR[strategy != 0].mean() == pytest.approx(0.5 - quartile, abs=0.015)


@pytest.mark.parametrize("mean", [0.02, 0.5, 0.95])
def test_CR_follows_a_truncated_normal(mean):
    random = Stepper(torchode.SaDE()).step().random
    CR = _normal_in_unit_interval(torch.full((20, 200, 1), mean, dtype=torch.float64), random)
    expected = stats.truncnorm(-mean / 0.1, (1 - mean) / 0.1, mean, 0.1)
    assert stats.kstest(CR.flatten(), expected.cdf).pvalue > 0.001


def test_only_current_to_rand_skips_the_crossover_and_overshoots_are_redrawn():
    search = Stepper(torchode.SaDE(), dim=100)
    all_changed = (search.ask() != search.state.x).all(-1, keepdim=True)
    assert torch.equal(all_changed, search.state.strategy == 3)
    assert search.points.abs().max() < 1


@pytest.mark.parametrize("period", [0, 2.5, "50", [10, 20], float("nan")])
def test_a_wrong_learning_period_is_refused(period):
    with pytest.raises(ValueError, match=r"learning_period .* whole number"):
        torchode.SaDE(learning_period=period)
