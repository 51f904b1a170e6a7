"""The opening of `auto`: `Memetic` with differences, and many walkers from the start."""

import torch
from torch import Tensor

from torchode._methods.auto.search import Findings, Search, with_record
from torchode._methods.auto.timetable import Phase
from torchode._methods.base import State
from torchode._methods.memetic.method import Memetic, MemeticState
from torchode._operators.population import take
from torchode._step import Clock, Step


class _DenseMemetic(Memetic):
    _PATIENCE = 6
    _MOST_DENSE = 100  # Beside 1 + D values, the whole Hessian is cheap.


_MEMETIC = _DenseMemetic(differences=True)


class Descents(Search):
    def begin(self, phase: Phase, last: State, findings: Findings, step: Step) -> MemeticState:
        """Each walker starts from the best of its own share of the last points."""
        count, size = phase.runs, last.x.shape[1]
        places = torch.arange(count * -(-size // count), device=last.x.device) % size
        shares = places.view(-1, count).T
        x = take(last.x, shares[range(count), last.cost[:, shares].argmin(2)])
        tally, first = findings.tally, phase.start == 0
        if not first:
            x[:, :1] = tally.x
        return _MEMETIC.with_walkers_at(x, tally, step, by_differences=True, independent=first)

    def ask(self, state: MemeticState, step: Step) -> tuple[Tensor, MemeticState]:
        return _MEMETIC.ask(state, step)

    def tell(self, state: MemeticState, points: Tensor, cost: Tensor, step: Step) -> MemeticState:
        return _MEMETIC.tell(state, points, cost, step)

    def between_steps(self, state: State, phase: Phase, step: Step, clock: Clock) -> MemeticState:
        return _MEMETIC._between_steps(state, step, clock._replace(size_was_given=True))

    def findings(self, state: MemeticState, findings: Findings) -> Findings:
        return findings._replace(tally=state.tally)

    def end(self, state: MemeticState, findings: Findings, step: Step) -> Findings:
        here, cost = state.walkers.descent.here, state.walkers.cost
        return findings._replace(tally=with_record(state.tally, here.x, cost.squeeze(2), step))
