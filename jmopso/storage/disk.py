"""Writing files so that nothing is lost: whole or not at all, and by one writer at a time."""

import contextlib
import glob
import os
import sys
import time
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

from jmopso.core import checks

PathLike = str | os.PathLike[str]

_WAITS = (0.05, 0.1, 0.2, 0.4, 0.8)
_held: dict[Path, object] = {}  # a POSIX lock does not keep out other threads of its own process


@contextlib.contextmanager
def atomically(path: PathLike) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is complete."""
    path = Path(os.path.realpath(path))  # through a symbolic link, not in its place
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder: give the path of a file")
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def _replace(partial: Path, path: Path) -> None:
    """Windows refuses while a reader, such as a virus scanner, has the target open."""
    for wait in _WAITS:
        with contextlib.suppress(PermissionError):
            return os.replace(partial, path)
        time.sleep(wait)
    os.replace(partial, path)


def check_writable(folder: PathLike) -> None:
    """Make the folder, and raise now if a file could not be written there later."""
    probe = Path(folder) / f".{uuid.uuid4().hex[:8]}.probe"
    try:
        probe.parent.mkdir(parents=True, exist_ok=True)
        probe.write_bytes(b"-")
        probe.unlink()
    except OSError as error:
        raise type(error)(f"cannot write to the folder {folder}: {error.strerror or error}") from None


def unused(path: Path) -> Path:
    """`path`, or the first of `name-2`, `name-3` and so on that does not exist."""
    names = (path.with_stem(f"{path.stem}-{n}") if n > 1 else path for n in range(1, sys.maxsize))
    return next(name for name in names if not name.exists())


def set_aside(folder: Path, names: Iterable[str]) -> Path | None:
    """Move those of the files that exist to a new folder within, and say which that is."""
    present = [name for name in names if (folder / name).exists()]
    if not present:
        return None
    (earlier := unused(folder / "earlier")).mkdir()
    for name in present:
        _replace(folder / name, earlier / name)
    return earlier


@contextlib.contextmanager
def claimed(path: Path, what: str) -> Iterator[None]:
    """Be the only writer of `path`. The claim ends with the process, however that ends."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder: give the path of a file")
    real = path.resolve()
    check_writable(real.parent)
    lock, token = real.with_name(f".{real.name}.lock"), object()
    with contextlib.ExitStack() as stack:
        is_first = _held.setdefault(lock, token) is token
        if is_first:
            stack.callback(_held.pop, lock)
        if not (is_first and _locked(stack.enter_context(lock.open("ab")), lock)):
            raise ValueError(f"the {what} {path} is in use by another run: wait for it, or give another path")
        stack.callback(_remove, lock)
        for partial in real.parent.glob(f".{glob.escape(real.name)}.{'?' * 8}.partial"):
            _remove(partial)  # a killed writer's
        yield


def _locked(file: IO[bytes], path: Path) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.lockf(
                file, fcntl.LOCK_EX | fcntl.LOCK_NB
            )  # unlike flock, not passed on to a pool's workers
        # The last holder may have removed the file meanwhile. Inode numbers cannot tell on every drive.
        file.truncate(size := 1 + uuid.uuid4().int % 4096)
        return path.stat().st_size == size
    except (BlockingIOError, PermissionError, FileNotFoundError):
        return False
    except OSError as error:  # as on some clusters and mounted drives
        checks.warn(f"cannot lock {path} ({error}), so see to it that no other run uses the same file")
        return True


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()
