"""A snapshot as a file: safetensors, so loading runs no code, with a checksum."""

import hashlib
import os
import time
import warnings
from pathlib import Path
from typing import Any

import safetensors.torch
import torch

from torchode._backends.devices import is_out_of_memory
from torchode._engine.scheduler import Scheduler
from torchode._files import cause_and_fix, check_writable, remove_leftovers, write_atomically
from torchode._saving import snapshot

_LEAST_SECONDS_APART = 5.0
_MOST_TIME_SAVING = 0.05  # As a share of the run.


def _checksum(header: str, tensors: dict[str, Any]) -> str:
    return hashlib.sha256(f"{header}{snapshot.digest(tensors)}".encode()).hexdigest()


def _read(path: Path) -> dict[str, Any]:
    try:
        # Older safetensors puts what it reads on the default device.
        with torch.device("cpu"), safetensors.safe_open(path, framework="pt") as file:
            metadata = file.metadata() or {}
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise ValueError(f"it is truncated, damaged or no checkpoint at all ({error})") from None
    snapshot.read_header(metadata)
    if metadata.get("checksum") != _checksum(metadata["header"], tensors):
        raise ValueError("it is damaged (its checksum does not match)")
    return {"header": metadata["header"], **tensors}


class CheckpointFile:
    """Holds `scheduler`: the one saved at `path` if that exists, else the fresh one given."""

    def __init__(self, path: str | os.PathLike[str], fresh: Scheduler) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, not {path!r}")
        self.path, self.scheduler = Path(path).expanduser(), fresh
        if self.path.is_dir():
            raise ValueError(f"the checkpoint {self.path} is a folder; give the path of a file")
        resuming = self.path.exists()
        if resuming:
            try:
                self.scheduler = snapshot.restore(_read(self.path), fresh)
            except ValueError as error:
                raise ValueError(
                    f"cannot resume from the checkpoint {self.path}: {error}. The file is left as "
                    "it was; to start afresh, delete it or give another path"
                ) from None
        self._refuse_unless_writable()
        remove_leftovers(self.path)
        self._settings = snapshot.settings_of(self.scheduler.plan)
        self._due = time.monotonic() + _LEAST_SECONDS_APART if resuming else 0.0
        self._is_failing = False

    def save_if_due(self) -> None:
        """Warn only of the first in a row of failures."""
        if time.monotonic() < self._due:
            return
        failure = self.try_to_save()
        if failure is not None and not self._is_failing:
            warnings.warn(f"{failure}. The run goes on, and will try again", stacklevel=1)
        self._is_failing = failure is not None

    def save_last(self) -> None:
        if (failure := self.try_to_save()) is not None:
            warnings.warn(f"{failure}. The result is returned, but not saved", stacklevel=1)

    def try_to_save(self) -> str | None:
        """What went wrong, if anything. A run is worth more than its checkpoint."""
        began = time.monotonic()
        try:
            write_atomically(self.path, self._content())
            return None
        except OSError as error:
            cause = cause_and_fix(error)
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            cause = "no memory for a copy of the state; use fewer trials"
        finally:
            now = time.monotonic()
            self._due = now + max(_LEAST_SECONDS_APART, (now - began) / _MOST_TIME_SAVING)
        return f"cannot write the checkpoint {self.path} ({cause}). Any earlier one is intact"

    def _content(self) -> bytes:
        tensors = snapshot.take_snapshot(self.scheduler, self._settings)
        header = tensors.pop("header")
        metadata = {"header": header, "checksum": _checksum(header, tensors)}
        return safetensors.torch.save(tensors, metadata)

    def _refuse_unless_writable(self) -> None:
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            check_writable(self.path)
        except OSError as error:
            raise OSError(
                error.errno,
                f"cannot write the checkpoint {self.path} ({error.strerror or error}); give "
                "another path",
            ) from error
