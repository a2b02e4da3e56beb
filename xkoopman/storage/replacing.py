"""Replacing a file or a directory so that a whole one is there, whenever the process dies."""

import hashlib
import os
import shutil
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from xkoopman.errors import DataError

Result = TypeVar("Result")

_TRIES = 20
_PAUSE_SECONDS = 0.01
_ABANDONED_SECONDS = 24 * 3600

# Held while this process replaces or reads a model.
model_lock = threading.RLock()


def _workshop(path: Path) -> Path:
    """The hidden folder beside `path` in which its successor is written."""
    return path.with_name(f".xkoopman-{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]}")


def _private_folders(workshop: Path) -> list[Path]:
    """Those of saves that hold no lock, latest first."""
    try:
        return sorted(workshop.glob("save-*"), reverse=True)
    except OSError:  # it has just been removed, or is another user's
        return []


def current(path: Path) -> Path:
    """`path`, or where a save that stopped between its two renames has set it aside."""
    if not path.exists():
        for folder in (workshop := _workshop(path), *_private_folders(workshop)):
            if all(os.path.exists(folder / name) for name in ("new", "old")):  # noqa: PTH110
                return folder / "old"
    return path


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
    try:
        found = (place := current(path)).stat()
    except OSError:
        return None
    return place, found.st_ino, found.st_ctime_ns


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a path to write, and move the result to `path` once it is whole."""
    with model_lock, _claimed(workshop := _workshop(path)) as folder:
        new = folder / "new"
        try:
            _tidy(path, folder)
            yield new
            for each in _within(new):
                _flush(each)
                if path.exists():
                    _keep_access(path, each, each.relative_to(new))
            _swap(path, folder)
            _remove_abandoned(workshop)
        finally:
            _tidy(path, folder)
            for each in dict.fromkeys((folder, workshop)):
                with suppress(OSError):
                    each.rmdir()


def _swap(path: Path, folder: Path) -> None:
    """Without a lock another save may get in between the renames. The later one then wins."""
    for tries_left in reversed(range(_TRIES)):
        try:
            # A rename cannot replace a directory that has contents.
            if path.is_dir() and (folder / "new").is_dir():
                _discard_old(folder)
                path.rename(folder / "old")
            (folder / "new").replace(path)
            return
        except OSError:
            if not tries_left:
                raise
            time.sleep(_PAUSE_SECONDS)


def _discard_old(folder: Path) -> None:
    """Rename it first, so that `current` never finds half of it."""
    with suppress(FileNotFoundError):
        if (folder / "old").exists():
            (folder / "old").rename(folder / "spent")
    _remove(folder / "spent")


def _tidy(path: Path, folder: Path) -> None:
    if (aside := current(path)) != path:
        try:
            aside.rename(path)
        except OSError:
            if current(path) == aside:  # otherwise another save has filled the place
                raise
    if (folder / "new").exists():
        _discard_old(folder)
        # Late writes would refill it while it is emptied, but cannot follow it to another name.
        with suppress(OSError):
            (folder / "new").rename(folder / "spent")
    for name in ("old", "spent", "new"):
        _remove(folder / name)


def _remove(path: Path) -> None:
    shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)


def _remove_abandoned(workshop: Path) -> None:
    """Without a lock, only a long silence tells a dead save from a slow one."""
    for folder in _private_folders(workshop):
        with suppress(OSError):
            if time.time() - max(x.stat().st_mtime for x in _within(folder)) > _ABANDONED_SECONDS:
                _discard_old(folder)
                shutil.rmtree(folder)


@contextmanager
def _claimed(workshop: Path) -> Iterator[Path]:
    """A folder that no other save uses: `workshop` under its lock, or else a new one inside it."""
    while True:
        with ExitStack() as held:
            try:
                with suppress(FileExistsError):
                    workshop.mkdir(0o700)
                if (handle := _lock(workshop, held)) is None:
                    folder = Path(tempfile.mkdtemp(prefix=f"save-{time.time_ns()}-", dir=workshop))
                elif _is_still_there(workshop, handle):
                    folder = workshop
                else:
                    continue
            except FileNotFoundError:  # another save has just finished, and removed it
                if not workshop.parent.is_dir():
                    raise
                continue
            yield folder
            return


def _lock(folder: Path, held: ExitStack) -> int | None:
    """Wait for any other process that saves to the same path. A dead one holds no lock."""
    if sys.platform == "win32":
        return None
    import fcntl

    handle = os.open(folder, os.O_RDONLY | os.O_NOFOLLOW)
    held.callback(os.close, handle)
    try:
        fcntl.flock(handle, fcntl.LOCK_EX)
    except OSError:  # some network file systems have no locks
        return None
    return handle


def _is_still_there(folder: Path, handle: int) -> bool:
    try:
        return os.path.samestat(os.fstat(handle), folder.stat())
    except FileNotFoundError:
        return False


def _within(path: Path) -> list[Path]:
    return [*path.rglob("*"), path] if path.is_dir() else [path]


def _flush(path: Path) -> None:
    if path.is_file():
        with path.open("rb+") as file:
            os.fsync(file.fileno())


def _keep_access(old: Path, new: Path, place: Path) -> None:
    """Give `new` the owner and permissions of the same `place` in `old`, or of its like."""
    likes = old / place, old if new.is_dir() else old / ".zgroup"
    if (like := next((each for each in likes if each.exists()), None)) is None:
        return
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(new, -1, like.stat().st_gid)
        with suppress(OSError):
            os.chown(new, like.stat().st_uid, -1)
    with suppress(OSError):  # access lists; not every file system has them
        shutil.copystat(like, new)
        os.utime(new)
