"""The entry point for fitting curves."""

import secrets
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import torch
from torch import Tensor

from torchode._backends import devices
from torchode._engine.scheduler import engine_mode
from torchode._fit.data import read_data
from torchode._fit.losses import read_loss
from torchode._fit.model import Model
from torchode._fit.outcome import Outcome, Reason
from torchode._fit.parameters import read_parameters
from torchode._fit.result import Fits
from torchode._fit.runner import Job, prepared, progress_bar, run_here, run_spread
from torchode._inputs.arguments import read_count
from torchode._messages import read_flag
from torchode._parallel.workers import check_executor
from torchode._tree import named_tensors


def fit(
    model: Callable[..., Any],
    x: Any,
    y: Any,
    bounds: Any = None,
    *,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    loss: str = "squared",
    seed: int | None = None,
    device: str | torch.device | None = None,
    dtype: torch.dtype | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
) -> Fits:
    """Fit a model to one curve or to millions, within bounds and without starting values.

    After an error or Ctrl-C, the exception's `partial_result` holds the curves that had finished.

    Args:
        model: `model(x, a, b, ...)`, written for one curve in NumPy or torch, as for SciPy's
            `curve_fit`. The names of its arguments are the names of the parameters.
        x: `(n,)` for all curves, or shaped like `y`; a tuple of those for several variables.
        y: `(..., n)`, a DataFrame with a curve in each row, or a list of rows of any lengths.
            NaN and masked values are gaps.
        bounds: a finite (lower, upper) pair for each parameter, in a list or in a dict by name, or
            `(..., P, 2)` for a box for each curve. Equal ends fix a parameter.
        p0: one more start, `(P,)` or `(..., P)`, or a dict by name.
        sigma: the standard deviations of `y`: a number, `(n,)`, `(..., 1)` or shaped like `y`. Or
            an `(n, n)` covariance matrix.
        absolute_sigma: take `sigma` as it is, and do not scale the errors by the residuals.
        loss: "squared"; "poisson" for counts; or "soft_l1", "huber", "cauchy" or "arctan", which
            give less weight to residuals beyond `sigma`.
        seed: with none, one is drawn and reported in the result.
        device: by default that of the tensors given, else the CPU. "auto" takes a GPU if one has
            the float type.
        dtype: by default that of the tensors given, else float64.
        progress: show a bar. By default only for a long run on a terminal or in a notebook.
        executor: a `concurrent.futures.Executor` to spread the curves over.
    """
    loss = read_loss(loss)
    absolute = read_flag(absolute_sigma, "absolute_sigma") or loss == "poisson"
    progress = None if progress is None else read_flag(progress, "progress")
    seed = secrets.randbits(53) if seed is None else read_count(seed, "seed", 0)
    if loss == "poisson" and sigma is not None:
        raise ValueError('loss="poisson" takes the noise from the counts; leave out sigma')
    if executor is not None:
        check_executor(executor)
    with engine_mode():
        data = read_data(x, y, sigma)
        parameters = read_parameters(model, bounds, p0, data.shape)
        given = list(named_tensors((y, x)).values())
        # Only the workers know which devices they have.
        here, dtype = _place("cpu" if executor is not None else device, dtype, given)
        if not parameters.box.to(dtype).diff().isfinite().all():
            raise ValueError(f"the bounds are too wide for {dtype}; narrow them")
        (curves, n), dim = data.y.shape, len(parameters.names)
        devices.require_memory(
            (curves * (dim * dim + 2 * dim + 4) + 16 * n * (dim + 1)) * dtype.itemsize,
            here,
            f"a fit of {dim} parameters to {curves:,} curves of {n:,} points",
            "fit the curves in slices",
        )
        caller = Model(model, *parameters[:2], own_x=bool(data.own_x), several=data.several)
        job = prepared(Job(data, parameters, caller, loss, absolute, seed, dtype), here)
        table = job.blank(here)
        try:
            with progress_bar(curves, progress) as advance:
                if executor is None:
                    run_here(job, table, advance)
                else:
                    run_spread(job, table, advance, executor, device or _device_of(given))
        except BaseException as error:
            vars(error)["partial_result"] = _result(job, table)
            if (table.reason != Reason.UNFINISHED).any():
                error.add_note("The finished curves are in this exception's partial_result.")
            raise
        return _result(job, table)


def _device_of(given: list[Tensor]) -> Any:
    return next((one.device for one in given if one.device.type != "cpu"), "cpu")


def _place(device: Any, dtype: Any, given: list[Tensor]) -> tuple[torch.device, torch.dtype]:
    narrow = devices.resolve_dtype(dtype, torch.device("cpu"), given) == torch.float32
    chosen = devices.resolve_device(_device_of(given) if device is None else device, narrow)
    return chosen, devices.resolve_dtype(dtype, chosen, given)


def _result(job: Job, table: Outcome) -> Fits:
    return Fits(table, job.data, job.model, job.parameters.box, job.loss, job.seed)
