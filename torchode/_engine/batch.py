"""Trials that advance together. A batch never changes: each step returns a new one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchode._backends.lookahead import Lookahead
from torchode._engine import ask_tell, stopping
from torchode._engine.ask_tell import BestSoFar, Evaluation, Fixed
from torchode._inputs.plan import Plan
from torchode._inputs.space import make_box, round_down, round_integers
from torchode._methods.base import State, check_state
from torchode._methods.settings import bind, for_trials
from torchode._random import Stream, trial_keys
from torchode._result import Status
from torchode._step import Clock, Step
from torchode._tree import join_trials, map_tensors, take_trials


class Trials(NamedTuple):
    """Who is in a batch. All of it follows from the plan and the rows."""

    rows: Tensor  # (trials,): places in the result
    fixed: Fixed
    data: Any
    x0: Tensor | None


class BatchState(NamedTuple):
    """What the trials have found: all that a checkpoint needs of them."""

    best: BestSoFar
    method: State
    watch: stopping.Watch


class Offer(NamedTuple):
    """Points that wait for their values."""

    points: Tensor  # (trials, Np, D), with integer coordinates not yet rounded
    state: State


class Compiled(NamedTuple):
    """The compiled forms of `ask_tell.ask` and `ask_tell.tell`."""

    ask: Callable[..., tuple[Tensor, State]]
    tell: Callable[..., tuple[BestSoFar, State]]


def gather_trials(plan: Plan, rows: range) -> Trials:
    """Put a slice of the plan's trials on the device."""
    part, count = slice(rows.start, rows.stop), len(rows)
    with torch.device("cpu"):  # Whatever the default is: not every device has float64.
        places = torch.arange(rows.start, rows.stop)
        target = torch.full((count,), torch.nan) if plan.target is None else plan.target[part]
        fixed = Fixed(
            method=bind(for_trials(plan.method, rows), count, plan.dtype),
            box=make_box(plan.bounds[part], plan.integer, plan.bounded, plan.dtype),
            key=trial_keys(plan.seed, plan.first_trial + places),
            # Not even an infinite target is reached without a finite value.
            target=round_down(target.double().clamp(max=torch.finfo(plan.dtype).max), plan.dtype),
            budget=torch.full((count,), plan.budget),
            tol=torch.full((count,), plan.tol, dtype=plan.dtype),
        )
    data, x0 = map_tensors(lambda tensor: tensor[part], (plan.data, plan.x0))

    def move(tensor: Tensor) -> Tensor:
        return tensor.to(
            plan.device, plan.dtype if tensor.is_floating_point() else None
        ).contiguous()

    # A compiled step expects every tensor to be a separate one.
    return map_tensors(move, Trials(places, map_tensors(torch.clone, fixed), data, x0))


class Batch(NamedTuple):
    """Some trials at the same step, with their state."""

    trials: Trials
    integer: Tensor | None  # (D,)
    clock: Clock
    random: Lookahead
    may_converge: bool
    state: Any = None  # A BatchState, once the first population has its values.

    @classmethod
    def of(cls, plan: Plan, trials: Trials) -> "Batch":
        """A batch that has evaluated nothing yet."""
        integer = None if plan.integer is None else plan.integer.to(plan.device)
        clock = Clock(-1, 0, plan.budget, plan.pop_size)
        return cls(trials, integer, clock, Lookahead(trials.fixed.key, plan.dtype), plan.tol > 0)

    @property
    def trial_count(self) -> int:
        return self.trials.rows.shape[0]

    @property
    def pop_size(self) -> int:
        """The number of points that each trial offers in the next step."""
        return self.clock.pop_size if self.state is None else self.state.method.x.shape[1]

    def stream(self) -> Stream:
        """The random numbers of the next step."""
        return self.random.at(self.clock.nit + 1, self.pop_size)

    def step(self) -> Step:
        """The surroundings of the next step."""
        fixed = self.trials.fixed
        nfev = fixed.budget * 0 if self.state is None else self.state.best.nfev
        return ask_tell.make_step(fixed, nfev, self.stream())

    def rounded(self, points: Tensor) -> Tensor:
        return round_integers(points, self.trials.fixed.box, self.integer)

    def _eagerly(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        with torch.inference_mode():  # It takes a third off the cost of a small operation.
            return function(*arguments, self.stream())

    def ask(self, compiled: Compiled | None = None) -> Offer:
        if self.state is None:
            return Offer(
                ask_tell.first_population(self.step(), self.pop_size, self.trials.x0), None
            )
        arguments = self.trials.fixed, self.state.best, self.state.method
        offer = Offer(
            *(compiled.ask(*arguments) if compiled else self._eagerly(ask_tell.ask, arguments))
        )
        if offer.points.shape != self.state.method.x.shape:
            raise ValueError(
                f"the method's ask gave points of shape {tuple(offer.points.shape)}; they must be "
                f"shaped like its population, {tuple(self.state.method.x.shape)}"
            )
        return offer

    def tell(
        self, offer: Offer, evaluation: Evaluation, compiled: Compiled | None = None
    ) -> "Batch":
        fixed = self.trials.fixed
        if self.state is None:
            best, state = ask_tell.start(fixed, offer.points, evaluation, self.step())
            check_state(state, self.trial_count)
            watch = stopping.start_watch(ask_tell.cost_of(evaluation.values, evaluation.violation))
        else:
            arguments = fixed, self.state.best, offer.state, offer.points, evaluation
            best, state = (
                compiled.tell(*arguments) if compiled else self._eagerly(ask_tell.tell, arguments)
            )
            watch = self.state.watch
        return self.advanced_to(best, state, watch)

    def advanced_to(self, best: BestSoFar, state: State, watch: stopping.Watch) -> "Batch":
        """This batch after a step with the given outcome, and after the work between steps."""
        fixed, old, size = self.trials.fixed, self.clock, self.pop_size
        clock = Clock(old.nit + 1, old.nfev + size, old.budget, old.pop_size)
        step = ask_tell.make_step(fixed, best.nfev, self.random.at(clock.nit, size))
        after = BatchState(best, fixed.method._between_steps(state, step, clock), watch)
        batch = Batch(self.trials, self.integer, clock, self.random, self.may_converge, after)
        if batch.exhausted or stopping.is_due(clock.nit):
            return batch._checked(step)
        return batch

    @property
    def exhausted(self) -> bool:
        """Whether another step would exceed the budget."""
        return self.clock.nfev + self.pop_size > self.clock.budget

    def _checked(self, step: Step) -> "Batch":
        """Mark the trials that have converged, failed or used up their budget."""
        best, state, watch = self.state
        verdict = torch.full_like(best.status, Status.MAX_EVALS if self.exhausted else 0)
        found_nothing = best.cost == torch.inf
        if self.may_converge:
            converged = self.trials.fixed.method._converged(state, step)
            if converged is None:
                converged, watch = stopping.collapsed(
                    self.rounded(state.x), state.cost, watch, step
                )
            verdict = verdict.masked_fill(converged & ~found_nothing, Status.CONVERGED)
        if self.exhausted or stopping.may_give_up(self.clock):
            verdict = verdict.masked_fill(found_nothing, Status.FAILED)
        status = torch.where(best.status == Status.RUNNING, verdict, best.status)
        return self._replace(state=BatchState(best._replace(status=status), state, watch))

    def take(self, rows: Tensor) -> "Batch":
        """Only the given rows of this batch."""
        trials, state = take_trials((self.trials, self.state), rows)
        return self._replace(trials=trials, state=state, random=self.random.take(rows))

    def join(self, other: "Batch") -> "Batch":
        """This batch and another at the same step, as one."""
        trials, state = join_trials([(one.trials, one.state) for one in (self, other)])
        random = Lookahead(trials.fixed.key, trials.fixed.target.dtype)
        return self._replace(trials=trials, state=state, random=random)
