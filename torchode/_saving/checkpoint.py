"""A snapshot as a file: safetensors, so loading runs no code, with a checksum."""

import hashlib
import os
import time
from pathlib import Path
from typing import Any

import safetensors.torch

from torchode._engine.scheduler import Scheduler
from torchode._files import remove_leftovers, write_atomically
from torchode._saving import snapshot

_LEAST_SECONDS_APART = 5.0
_MOST_TIME_SAVING = 0.05  # As a share of the run.


def _checksum(header: str, tensors: dict[str, Any]) -> str:
    return hashlib.sha256(f"{header}{snapshot.digest(tensors)}".encode()).hexdigest()


def _read(path: Path) -> dict[str, Any]:
    try:
        with safetensors.safe_open(path, framework="pt") as file:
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
        remove_leftovers(self.path)
        self._settings = snapshot.settings_of(self.scheduler.plan)
        self._due = time.monotonic() + _LEAST_SECONDS_APART
        if not resuming:
            self._due = 0.0  # A path that cannot be written should fail at once.
            self.path.parent.mkdir(parents=True, exist_ok=True)

    def save_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        began = time.monotonic()
        tensors = snapshot.take_snapshot(self.scheduler, self._settings)
        header = tensors.pop("header")
        metadata = {"header": header, "checksum": _checksum(header, tensors)}
        try:
            write_atomically(self.path, safetensors.torch.save(tensors, metadata))
        except OSError as error:
            raise OSError(
                error.errno,
                f"cannot write the checkpoint {self.path} ({error.strerror or error}); any earlier "
                "one is intact. Free some space or give another path",
            ) from error
        now = time.monotonic()
        self._due = now + max(_LEAST_SECONDS_APART, (now - began) / _MOST_TIME_SAVING)
