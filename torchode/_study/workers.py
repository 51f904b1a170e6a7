"""Where cells run: in this process, or on an executor's workers with one GPU each."""

import contextlib
import functools
import getpass
import hashlib
import itertools
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, as_completed
from pathlib import Path
from typing import Any

import torch

from torchode._messages import import_extra
from torchode._study.cell import Cell
from torchode._study.outcome import Outcome
from torchode._study.user_code import describe_error

Save = Callable[[Cell, Outcome | BaseException], None]
_IMPORTED_BY = os.getpid()


def run_here(cells: Sequence[Cell], device: Any, save: Save, *, progress: bool | None) -> None:
    for cell in cells:
        try:
            outcome = cell.run(device, progress=progress)
        except (Exception, SystemExit) as error:
            save(cell, error)
        else:
            save(cell, outcome)


def run_on_workers(cells: Sequence[Cell], device: Any, save: Save, executor: Executor) -> None:
    """Workers only compute. This process writes every file, so they need no shared disk."""
    running: dict[Future[Outcome], Cell] = {}
    try:
        for cell in cells:
            try:
                running[executor.submit(_work, _Portable(cell), device)] = cell
            except Exception as error:
                save(cell, error)
        for future in as_completed(list(running)):
            cell = running.pop(future)
            try:
                outcome = future.result()
            except Exception as error:
                save(cell, error)
            else:
                save(cell, outcome)
    finally:
        for future in running:
            future.cancel()


class _Portable:
    """Carries a cell through plain pickle, which refuses lambdas and a notebook's functions."""

    def __init__(self, cell: Cell) -> None:
        self.cell = cell

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, (import_extra("cloudpickle", "study").dumps(self.cell),)


def _unpack(packed: bytes) -> _Portable:
    return _Portable(import_extra("cloudpickle", "study").loads(packed))


def _work(portable: _Portable, device: Any) -> Outcome:
    if os.getpid() != _IMPORTED_BY:
        torch.set_num_threads(1)  # a forked process would wait forever for its parent's threads
    try:
        if str(device).lower() in ("auto", "cuda") and torch.cuda.is_available():
            device = torch.device("cuda", claim_gpu(torch.cuda.device_count())[0])
            torch.cuda.set_device(device)
        return portable.cell.run(device)
    except (Exception, SystemExit) as error:
        # A class from the user's file could not be unpickled by the receiver.
        raise ValueError(describe_error(error)) from error


@functools.cache
def claim_gpu(count: int) -> tuple[int, Any]:
    """The GPU for this process, and the lock that holds it for as long as the process lives.

    Workers on one machine take different GPUs until all are in use, and the replacement for a
    killed worker takes over its GPU. No scheduler has to know where its workers run.
    """
    filelock = import_extra("filelock", "study")
    # Processes that see different GPUs number them differently, and do not compete.
    group = f"{_user_name()} {os.environ.get('CUDA_VISIBLE_DEVICES')}"
    stem = f"torchode-gpu-{hashlib.sha256(group.encode()).hexdigest()[:12]}"
    for slot in itertools.count():
        lock = filelock.FileLock(
            Path(tempfile.gettempdir(), f"{stem}-{slot}.lock"), thread_local=False
        )
        with contextlib.suppress(filelock.Timeout):
            lock.acquire(timeout=0)
            break
    return slot % count, lock


def _user_name() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return ""


@contextlib.contextmanager
def dask_executor(address: str, on_no_workers: Callable[[], None]) -> Iterator[Executor]:
    """An executor on a running Dask scheduler, which reruns the cells of a worker that dies."""
    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot reach a Dask scheduler at {address!r}: {error}") from error
    with client:
        if not client.nthreads():
            on_no_workers()
        yield client.get_executor(pure=False)
