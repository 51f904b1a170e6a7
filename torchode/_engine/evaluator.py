"""The objective and the constraints of a search, evaluated for a batch."""

from typing import TYPE_CHECKING, Any

from torchode._engine.ask_tell import Evaluation
from torchode._engine.batch import Batch, Compiled, Offer
from torchode._inputs.gradients import evaluate_with_gradient
from torchode._inputs.objective import UserFunction
from torchode._inputs.plan import Plan
from torchode._inputs.returned import total_violation

if TYPE_CHECKING:
    from torchode._backends.compiler import Compiler


class Evaluator:
    """Makes steps with the user's functions, compiled or not."""

    def __init__(
        self, plan: Plan, objective: Any, constraints: Any, vectorized: bool, all_trials: int
    ) -> None:
        """`all_trials` is the number in the user's call, of which `plan` may be a slice."""
        self.objective = UserFunction(
            objective, is_constraints=False, vectorized=vectorized, trials=all_trials
        )
        self.constraints = make_constraints(constraints, vectorized, all_trials)
        self.noisy = plan.problem is not None and plan.problem.noisy
        self.built_in = constraints is None and getattr(objective, "_built_in", False)
        self._plan = plan
        self._gradients_unchecked = plan.polish
        self._compiler: Compiler | None = None

    def step(self, batch: Batch, compiled: Compiled | None) -> Batch:
        """The batch after its next points have been asked for, evaluated and told."""
        offer = batch.ask(compiled)
        return batch.tell(offer, self._evaluate(batch, offer), compiled)

    def _evaluate(self, batch: Batch, offer: Offer) -> Evaluation:
        x, data = batch.rounded(offer.points), batch.trials.data
        noise = gradient = None
        if self.noisy:
            noise = offer.step.random.uniform("noise", x.shape[1])[..., 0].clone()
        if self._plan.method._uses_gradients:
            values, gradient = evaluate_with_gradient(self.objective, x, data, noise)
        elif self._gradients_unchecked:
            # The first population doubles as the test, so that it costs no evaluation.
            values, _ = evaluate_with_gradient(self.objective, x, data, noise)
            self._gradients_unchecked = False
        else:
            values = self.objective(x, data, noise)
        if values.requires_grad:
            values = values.detach()
        if self.constraints is None:
            return Evaluation(values, None, gradient)
        return Evaluation(values, total_violation(self.constraints(x, data).detach()), gradient)

    def compile(self, compiler: "Compiler | None") -> None:
        """From now on, run compiled whichever of the functions can be; or, with None, none."""
        if compiler is self._compiler:
            return
        self._compiler = compiler
        for user in (self.objective, self.constraints):
            if user is not None and user.vectorized:
                user.compiled = compiler.for_user(user.function) if compiler else None


def make_constraints(constraints: Any, vectorized: bool, trials: int) -> UserFunction | None:
    if constraints is None:
        return None
    return UserFunction(constraints, is_constraints=True, vectorized=vectorized, trials=trials)
