"""Replacing a file or a directory so that a whole one is there, whenever the process dies.

The successor is written in a temporary sibling, and renamed. No rename replaces a directory that
has contents, so an old one is first set aside there, where `current` finds it.
"""

import hashlib
import os
import platform
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from xkoopman.errors import DataError

Result = TypeVar("Result")

_TRIES = 20

# It is held while this process replaces or reads a model.
model_lock = threading.RLock()


def _prefix(*names: str) -> str:
    return ".xkoopman-" + "".join(hashlib.sha256(os.fsencode(x)).hexdigest()[:12] for x in names)


def current(path: Path) -> Path:
    """`path`, or where a save that stopped between its two renames has set it aside."""
    aside = () if path.exists() else path.parent.glob(f"{_prefix(path.name)}*/old")
    return next((each for each in aside if each.with_name("new").exists()), path)


def undisturbed(path: Path, look: Callable[[], Result]) -> Result:
    """Call `look` again if it fails while another process replaces `path`."""
    for _ in range(_TRIES):
        before = _version(path)
        try:
            return look()
        except (DataError, FileNotFoundError):
            if _version(path) == before:
                raise
    return look()


def _version(path: Path) -> tuple[Path, int, int] | None:
    with suppress(OSError):
        return (place := current(path)), place.stat().st_ino, place.stat().st_ctime_ns
    return None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a path to write, and move the result to `path` once it is whole."""
    with model_lock:
        prefix = _prefix(path.name, platform.node())
        folder = Path(tempfile.mkdtemp(prefix=f"{prefix}-{os.getpid()}-", dir=path.parent))
        try:
            yield (new := folder / "new")
            for each in (*new.rglob("*"), new):
                _finish(each, current(path), each.relative_to(new))
            _swap(new, path)
            for other in path.parent.glob(f"{prefix}-*"):
                if _has_ended(int(other.name.split("-")[2])):
                    shutil.rmtree(other, ignore_errors=True)
        finally:
            if current(path) == folder / "old":
                (folder / "old").rename(path)
            shutil.rmtree(folder, ignore_errors=True)


def _swap(new: Path, path: Path) -> None:
    """Another process may get in between the renames. The later one then wins."""
    for tries_left in reversed(range(_TRIES)):
        try:
            if new.is_dir() and path.is_dir():
                shutil.rmtree(new.with_name("old"), ignore_errors=True)
                path.rename(new.with_name("old"))
            new.replace(path)
            return
        except OSError:
            if not tries_left:
                raise


def _has_ended(process: int) -> bool:
    """On Windows this signal would end it, so there it counts as running."""
    with suppress(PermissionError):
        try:
            if os.name == "posix":
                os.kill(process, 0)
        except ProcessLookupError:
            return True
    return False


def _finish(new: Path, old: Path, place: Path) -> None:
    """Flush it, and give it the group and permissions of its `place` in `old`, or of its like."""
    if new.is_file():
        with new.open("rb+") as file:
            os.fsync(file.fileno())
    likes = old / place, old if new.is_dir() else old / ".zgroup"
    with suppress(OSError, StopIteration):  # Not every file system has them.
        shutil.copystat(like := next(each for each in likes if each.exists()), new)
        os.utime(new)
        if hasattr(os, "chown"):
            os.chown(new, -1, like.stat().st_gid)
            os.chown(new, like.stat().st_uid, -1)
