"""Finding out which form a function takes, in the course of its first evaluation.

A batch of tensors is tried first, and costs a function that takes it nothing. Otherwise one point
at a time defines the values, and a faster form serves only if it gives the same.
"""

import re
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchode._backends.devices import is_out_of_memory
from torchode._inputs.errors import NoGradientError, ObjectiveError, RowMisuseError
from torchode._inputs.failures import furthest, was_raised_on_purpose
from torchode._inputs.forms import Form, Inputs, Way, is_one_point
from torchode._inputs.trying import quietly, why_not
from torchode._problem import Problem
from torchode._tree import map_tensors

if TYPE_CHECKING:
    from torchode._inputs.objective import UserFunction

_TRIALS, _POINTS = 2, 3  # Of the sample on which forms are compared.
_MISFITS = TypeError, ValueError, IndexError, RuntimeError, AttributeError


def find_way(user: "UserFunction", given: Inputs) -> tuple[Way | None, Tensor]:
    """How to call the function, and its values. No way is known while every point has failed."""
    try:
        values, is_suspect = user.batch.watched(given)
    except (NoGradientError, RowMisuseError):
        raise
    except Exception as error:
        if is_out_of_memory(error):
            raise
        refusal = error
    else:
        if not (is_suspect and _is_meant_for_one_point(user, given, values)):
            user.failures.any_value = True
            user.takes_a_batch_of_one = True
            return None if is_one_point(given.x) else Way(Form.BATCH), values
        refusal = ObjectiveError("the function mixes the points of a batch")
    # Outside the handler, so that the user's own error is not chained to a wrong guess.
    return _after_refusal(user, given, refusal)


def _is_meant_for_one_point(user: "UserFunction", given: Inputs, values: Tensor) -> bool:
    """Whether two points get other `values` in a batch of another shape, and also one at a time."""
    last_two = slice(-1, None), slice(-2, None)
    pair, in_batch = given.part(*last_two), values[last_two]
    data = map_tensors(lambda row: torch.cat([row] * pair.x.shape[1]), pair.data)
    as_trials = Inputs(pair.x.transpose(0, 1), data, None if pair.noise is None else pair.noise.T)
    with quietly(given.x.device):
        try:
            if is_one_point(given.x):  # It has no other shape, and its copies show only an error.
                user.batch(*map_tensors(lambda row: torch.cat([row, row]), given))
            elif _agree(in_batch, user.batch(*as_trials).transpose(0, 1)):
                return False
        except Exception:
            # It may be written for a batch of one trial. But x[:2] passes all coordinates on.
            if values.shape != given.x.shape:
                return False
        try:
            return not _agree(user.in_form(Form.POINT, pair), in_batch)
        except Exception:
            return False


def _after_refusal(
    user: "UserFunction", given: Inputs, refusal: Exception
) -> tuple[Way | None, Tensor]:
    known: dict[int, Any] = {}  # By the points' numbers: a value, or None for a failure.
    for number in range(given.x.shape[:2].numel()):
        form, value = _first_form(user, given.one(number), [] if number else [refusal])
        known[number] = value
        if form is not None:
            break
    else:
        return None, user.loop(Form.POINT, given, known)
    user.failures.any_value = True
    if _takes_batches_after_all(user, given.one(number), refusal, value):
        if not isinstance(refusal, user.failures.catch):
            raise refusal
        form = Form.BATCH
    if not form.is_loop:
        user.failures.count -= number  # Those points are evaluated again, with the rest.
        return Way(form), user.in_way(Way(form), given)
    if number == 0 and (faster := _faster_form(user, given, form, known)):
        return Way(faster, form), user.in_way(Way(faster, form), given)
    return Way(form), user.loop(form, given, known)


def _first_form(user: "UserFunction", point: Inputs, errors: list[Exception]) -> tuple[Any, Any]:
    """The first form that gives a value at the point, and that; or two Nones, if it is caught."""
    forms = [Form.ARRAY_POINT, Form.POINT]
    if user.calling.gave_tensors or point.x.requires_grad:
        forms.reverse()
    if hasattr(user.function, "takes_numpy"):
        forms = [Form.ARRAY_POINT]
    elif isinstance(user.function, Problem):  # It makes tensors of whatever it gets.
        forms = [Form.POINT]
    else:
        forms.append(Form.ARRAY_BATCH)
    if not errors or isinstance(errors[0], user.failures.catch):
        forms.append(Form.BATCH)
    for form in forms:
        try:
            return form, user.in_form(form, point)[0, 0]
        except Exception as error:
            errors.append(error)
        if len(errors) > 1 and form.is_loop and _is_repeated_on_purpose(errors):
            break
    if needs_no_gradient := [one for one in errors if isinstance(one, NoGradientError)]:
        raise needs_no_gradient[0]
    cause = furthest(errors)
    if isinstance(errors[0], ObjectiveError) and re.search("axis|Dimension out", str(cause)):
        raise errors[0]  # It names an axis that one point lacks, so it is meant for a batch.
    if not user.failures.catches(cause):
        raise cause
    user.failures.note(cause)
    return None, None


def _is_repeated_on_purpose(errors: list[Exception]) -> bool:
    """Then the point is at fault, and no other form need be tried on it."""
    *_, before, last = errors
    return (
        was_raised_on_purpose(last)
        and repr(before) == repr(last)
        and not isinstance(last, AssertionError)
    )


def _takes_batches_after_all(
    user: "UserFunction", point: Inputs, refusal: Exception, value: Tensor
) -> bool:
    """Whether the batch failed for a reason of the function's own, and not for its form."""
    if isinstance(refusal, _MISFITS) and not was_raised_on_purpose(refusal):
        return False
    noise = None if point.noise is None else point.noise.repeat(1, 2)
    try:
        with quietly(point.x.device):
            values, is_suspect = user.batch.watched(
                Inputs(point.x.repeat(1, 2, 1), point.data, noise)
            )
    except Exception:
        return False
    return not is_suspect and values[0, 0].shape == value.shape


def _faster_form(
    user: "UserFunction", given: Inputs, single: Form, known: dict[int, Any]
) -> Form | None:
    """One that takes all points at once. The values of single points are added to `known`."""
    trials, count, dim = given.x.shape
    trials, size = min(trials, _TRIALS), min(count, _POINTS + (dim == _POINTS))
    if trials * size < 2:
        return None
    sample = given.part(slice(trials), slice(size))
    is_wrapped, takes_arrays = hasattr(user.function, "takes_numpy"), single is Form.ARRAY_POINT
    # One trial's data would broadcast where that of several may not.
    shows_data = given.data is None or trials > 1 or user.reader.trials == 1
    wanted_and_forms = (
        (not is_wrapped, Form.MAPPED),
        (takes_arrays and shows_data and not is_wrapped, Form.ARRAY_BATCH),
        (takes_arrays and given.data is None, Form.COLUMNS),
    )
    numbers = [trial * count + place for trial in range(trials) for place in range(size)]
    for form in (form for wanted, form in wanted_and_forms if wanted):
        try:
            with quietly(given.x.device):
                values = user.in_form(form, sample, watched=True)
        except Exception:
            continue
        some = {place: known[number] for place, number in enumerate(numbers) if number in known}
        expected = user.loop(single, sample, some)
        known.update(zip(numbers, expected.flatten(0, 1), strict=True))
        if _agree(expected, values):
            return form
    return None


def _agree(expected: Tensor, values: Tensor) -> bool:
    """Beside how they differ from point to point, so that a large constant hides nothing."""
    if expected.shape != values.shape or not torch.equal(expected.isfinite(), values.isfinite()):
        return False
    points = expected.shape[:2].numel()
    expected, values = (one.detach().reshape(points, -1).T for one in (expected, values))
    first = expected[:, :1].nan_to_num(0, 0, 0)
    close = torch.allclose(expected, values, 8 * torch.finfo(values.dtype).eps, 0, equal_nan=True)
    return close or why_not(expected - first, lambda: values - first) is None
