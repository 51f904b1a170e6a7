"""Sending work to an executor, whose workers each take a GPU of their own if there are any."""

import contextlib
import functools
import getpass
import hashlib
import itertools
import multiprocessing
import os
import pickle
import tempfile
from collections.abc import Callable
from concurrent.futures import Executor, Future
from pathlib import Path
from typing import Any, TypeVar

import filelock
import torch

Answer = TypeVar("Answer")


def check_executor(executor: Any) -> None:
    if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
        raise TypeError(
            "executor must be a concurrent.futures.Executor, such as ProcessPoolExecutor(), not "
            f"{executor!r:.60}"
        )


def submit(executor: Executor, work: Callable[..., Answer], device: Any) -> Future[Answer]:
    """Have a worker call `work(device=...)`, with the device that this means on its machine."""
    return executor.submit(_do, _Portable(work), device, os.getpid())


class _Portable:
    """Carries work through plain pickle, which refuses lambdas and a notebook's functions."""

    def __init__(self, work: Callable[..., Any]) -> None:
        self.work = work

    def __reduce__(self) -> tuple[Any, ...]:
        # As bytes, tensors also avoid torch's shared memory, which takes a file handle for each.
        try:
            from cloudpickle import dumps
        except ImportError:
            return _unpack, (pickle.dumps(self.work),)
        return _unpack, (dumps(self.work),)


def _unpack(packed: bytes) -> _Portable:
    return _Portable(pickle.loads(packed))


def _do(portable: _Portable, device: Any, sender: int) -> Any:
    if os.getpid() != sender and multiprocessing.parent_process() is not None:
        # Workers share the cores, and a forked one would wait forever for its parent's threads.
        torch.set_num_threads(1)
    if str(device).lower() in ("auto", "cuda") and torch.cuda.is_available():
        device = torch.device("cuda", claim_gpu(torch.cuda.device_count())[0])
        torch.cuda.set_device(device)
    return portable.work(device=device)


@functools.cache
def claim_gpu(count: int) -> tuple[int, Any]:
    """The GPU for this process, and the lock that holds it for as long as the process lives.

    Workers on one machine take different GPUs until all are in use, and the replacement for a
    killed worker takes over its GPU. No scheduler has to know where its workers run.
    """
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
