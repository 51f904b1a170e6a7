"""Writing a file so that a crash never leaves half of it."""

import glob
import os
import uuid
from pathlib import Path


def remove_leftovers(path: str | os.PathLike[str]) -> None:
    """Delete what a process left behind that was killed while it wrote `path`."""
    target = Path(os.path.realpath(path))
    for partial in target.parent.glob(f".{glob.escape(target.name)}.{'?' * 8}.partial"):
        partial.unlink(missing_ok=True)


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace `path` with `content`. On any failure the old file stays as it was."""
    target = Path(os.path.realpath(path))  # Write through a link, not over it.
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        if error.filename is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None  # Not the stand-in.
    finally:
        partial.unlink(missing_ok=True)
