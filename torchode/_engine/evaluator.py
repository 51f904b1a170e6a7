"""The objective and the constraints of a search, evaluated for a batch."""

from typing import Any

from torch import Tensor

from torchode._engine.batch import Batch
from torchode._engine.objective import UserFunction, evaluate_with_gradient_check, total_violation
from torchode._engine.plan import Plan


class Evaluator:
    """Gives the values (trials, n) of points (trials, n, D) and, if any, their violation."""

    def __init__(self, plan: Plan, objective: Any, constraints: Any, vectorized: bool) -> None:
        self.objective = UserFunction(
            objective, is_constraints=False, vectorized=vectorized, trials=plan.trials
        )
        self.constraints = make_constraints(plan, constraints, vectorized)
        self.noisy = plan.problem is not None and plan.problem.noisy
        self._plan = plan
        self._gradients_unchecked = plan.polish
        self._compiled = False

    def __call__(self, batch: Batch, points: Tensor) -> tuple[Tensor, Tensor | None]:
        x, data = batch.rounded(points), batch.trials.data
        noise = batch.stream().uniform("noise", x.shape[1])[..., 0].clone() if self.noisy else None
        if self._gradients_unchecked:
            # The first population doubles as the test, so that it costs no evaluation.
            values = evaluate_with_gradient_check(self.objective, x, data, noise)
            self._gradients_unchecked = False
        else:
            values = self.objective(x, data, noise)
        if values.requires_grad:
            values = values.detach()
        if self.constraints is None:
            return values, None
        return values, total_violation(self.constraints(x, data).detach())

    def compile(self, wanted: bool = True) -> None:
        """From now on, run compiled whichever of the functions can be; or run none so."""
        if wanted == self._compiled:
            return
        from torchode._engine.compiler import compile_user_function

        self._compiled = wanted
        for user in (self.objective, self.constraints):
            if user is not None and user.vectorized:
                user.compiled = compile_user_function(user.function, self._plan) if wanted else None


def make_constraints(plan: Plan, constraints: Any, vectorized: bool) -> UserFunction | None:
    if constraints is None:
        return None
    return UserFunction(constraints, is_constraints=True, vectorized=vectorized, trials=plan.trials)
