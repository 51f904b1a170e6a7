"""Writing a file so that a crash never leaves half of it, and a brief lock does not stop it."""

import contextlib
import errno
import glob
import os
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

# Windows neither replaces nor deletes a file that is open, and virus scanners and sync tools open
# each new one for a moment. Chosen, not measured: the seconds between tries, 1.3 in all.
_PAUSES = 0.01, 0.02, 0.04, 0.08, 0.16, 0.32, 0.64


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace `path` with `content`. On any failure the old file stays as it was."""
    with _stand_in(path) as partial:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        _outwait_locks(lambda: partial.replace(_target(path)))


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise the error that every write to `path` would, without touching it."""
    # Elsewhere only the folder's permissions decide whether a file may be replaced.
    if sys.platform == "win32" and Path(path).exists() and not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, "it is read-only", os.fspath(path))
    with _stand_in(path) as first, _stand_in(path) as second:
        first.touch()
        # Windows creates a name with a colon, as a hidden stream, and only refuses to rename it.
        _outwait_locks(lambda: first.replace(second))


def remove(path: Path) -> None:
    """Delete `path` if it exists."""
    _outwait_locks(lambda: path.unlink(missing_ok=True))


def remove_leftovers(path: str | os.PathLike[str]) -> None:
    """Delete what a process left behind that was killed while it wrote `path`."""
    target = _target(path)
    for partial in target.parent.glob(f".{glob.escape(target.name)}.{'?' * 8}.partial"):
        tidy_away(partial)


def tidy_away(partial: Path) -> None:
    """Delete a file that nothing reads. If it stays, a later run tries again."""
    with contextlib.suppress(OSError):
        partial.unlink()


def cause_and_fix(error: OSError) -> str:
    """Why a write failed and what to do about it, for a message that already names the file."""
    fixes = {
        errno.ENOSPC: "free some space",
        errno.ENOENT: "restore its folder",
        errno.EACCES: "close any program that has it open, and check its permissions",
    }
    return (
        f"{error.strerror or error}; {fixes.get(error.errno or 0, 'check the path and the disk')}"
    )


def _target(path: str | os.PathLike[str]) -> Path:
    return Path(os.path.realpath(path))  # Write through a link, not over it.


@contextlib.contextmanager
def _stand_in(path: str | os.PathLike[str]) -> Iterator[Path]:
    """An unused name beside `path`, which is gone afterwards and appears in no error."""
    target = _target(path)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield partial
    except OSError as error:
        if error.filename is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        tidy_away(partial)


def _outwait_locks(action: Callable[[], object]) -> None:
    """On every system, since a shared drive brings Windows's rules along."""
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            action()
            return
        time.sleep(pause)
    action()
