"""A second look at the fits that their residuals cannot vouch for, with what the batch knows.

The suspects are those of the highest cost for each degree of freedom. They are tried from the
solutions of other curves, and then with all the starts that the search has. More of them are tried
for as long as that finds errors. This is the only part of a fit in which curves affect each other.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchode._fit.curves import Curves
from torchode._fit.search import evidence, starts
from torchode._fit.search.rounds import LAST, challenged_by_all, descents_in
from torchode._fit.search.standing import Standing, challenged
from torchode._tree import join_trials, put_trials, take_trials

# All are tuned.
_BORROWED = 3  # Starts from the solutions of other curves.
_PASSES = 8  # Of borrowing, at most.
_FIRST_BORROWERS, _FIRST_AUDITED = 256, 8  # Suspects that are tried in any case.
_OUTLYING = (
    3.0  # Times the usual variance. With 20 degrees of freedom, chance gives it to 1 in 1e5.
)
_ERROR = 0.01  # The share by which a cost must fall to show that more suspects are worth trying.


def usual_variance(block: Curves, standing: Standing) -> Tensor:
    """The median of the variances; NaN if there are none."""
    variance = _variance(block, standing)
    return variance.median() if len(variance) else variance.new_full((), torch.nan)


def stands_out(block: Curves, standing: Standing, usual: Tensor) -> Tensor:
    """Whether a fit is so much worse than usual that even residuals of noise are suspect."""
    exact = evidence.is_exact(standing.of(block), standing.best)
    return (_variance(block, standing) > _OUTLYING * usual) & ~exact


def _variance(block: Curves, standing: Standing) -> Tensor:
    return standing.best.cost / block.freedom[standing.rows].clamp(min=1)


def reviewed(
    block: Curves, standing: Standing, others: Standing, seed: int, most_descents: int
) -> Standing:
    """`others` are the block's curves that are not in `standing`."""
    if not block.nonlinear:
        return standing
    standing = _after_borrowing(block, standing, others, most_descents)
    if not block.model.batched:  # The audit would take far longer than the search.
        return standing
    untried = ~standing.vouched & (standing.starts < descents_in(LAST, block))
    audit, most = partial(challenged_by_all, seed=seed), most_descents // descents_in(LAST, block)
    audited = _while_it_helps(block, standing, audit, untried, _FIRST_AUDITED, most)
    if _shows_errors(audited, standing):
        return _after_borrowing(block, audited, others, most_descents)
    return audited


def _after_borrowing(
    block: Curves, standing: Standing, others: Standing, most_descents: int
) -> Standing:
    """A fit that was mended can mend its neighbours in turn."""
    for _ in range(_PASSES):
        lenders = join_trials([others, standing])
        lenders = lenders.where(lenders.best.cost < torch.inf)
        if len(lenders.rows) < 2:
            break
        # By variance, so that one start comes from the fits that are most likely right.
        solutions = lenders.best.x[_variance(block, lenders).argsort(stable=True)]
        borrow, before = partial(_challenged_by, solutions), standing
        most = most_descents // (1 + _BORROWED)
        standing = _while_it_helps(block, before, borrow, ~before.vouched, _FIRST_BORROWERS, most)
        if not _shows_errors(standing, before):
            break
    return standing


def _challenged_by(solutions: Tensor, curves: Curves, standing: Standing) -> Standing:
    return challenged(curves, standing, starts.borrowed_starts(curves, solutions, _BORROWED))


def _while_it_helps(
    block: Curves,
    standing: Standing,
    challenge: Callable[[Curves, Standing], Standing],
    suspects: Tensor,
    count: int,
    most_at_once: int,
) -> Standing:
    """Challenge the `count` worst suspects, and twice as many each time that some were wrong."""
    variance, waiting = _variance(block, standing), suspects.nonzero()[:, 0]
    waiting = waiting[variance[waiting].argsort(descending=True, stable=True)]
    while len(waiting):
        places, waiting, count = waiting[:count], waiting[count:], 2 * count
        before = take_trials(standing, places)
        after = join_trials(
            [challenge(some.of(block), some) for some in before.split(most_at_once)]
        )
        standing = put_trials(standing, places, after)
        if not _shows_errors(after, before):
            break
    return standing


def _shows_errors(after: Standing, before: Standing) -> bool:
    return bool((after.best.cost < (1 - _ERROR) * before.best.cost).any())
