"""Locks that hold across machines, with marker files where the file system has no locks."""

import errno
import os
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from threading import Event, Thread

from filelock import FileLock, SoftFileLock, Timeout

# A holder touches its marker every few seconds. One that stays untouched is a killed job's.
HEARTBEAT_SECONDS, ABANDONED_SECONDS = 5.0, 180.0
# From NFS without its lock daemon, Lustre without the option flock, and others. Linux's own
# ENOTSUPP has no name in Python.
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL, 524)


def _has_locks(folder: Path) -> bool:
    """Asked here, because some releases of filelock take these errors for a busy lock."""
    try:
        import fcntl
    except ImportError:  # Windows
        return True
    folder.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(folder / "probe", os.O_RDONLY | os.O_CREAT, 0o666)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        return False
    finally:
        os.close(descriptor)
    return True


def _sign_of_life(marker: Path) -> tuple[int, int] | None:
    try:
        with marker.open("rb") as file:  # opening makes NFS ask the server
            status = os.fstat(file.fileno())
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns


def _wait_for(lock: SoftFileLock, marker: Path) -> None:
    """Only this machine's clock is used, since the holder's may differ."""
    seen, since = None, time.monotonic()
    while True:
        with suppress(Timeout):
            lock.acquire(HEARTBEAT_SECONDS)
            return
        if (sign := _sign_of_life(marker)) != seen:
            seen, since = sign, time.monotonic()
        elif sign and time.monotonic() - since > ABANDONED_SECONDS:
            marker.unlink(missing_ok=True)


@contextmanager
def _marked(marker: Path, timeout: float) -> Iterator[None]:
    lock, released = SoftFileLock(marker), Event()

    def beat() -> None:
        while not released.wait(HEARTBEAT_SECONDS):
            with suppress(OSError):
                os.utime(marker)

    if timeout < 0:
        _wait_for(lock, marker)
    else:
        lock.acquire(timeout)
    try:
        Thread(target=beat, daemon=True).start()
        yield
    finally:
        released.set()
        lock.release()


def locked(path: Path, timeout: float = -1) -> AbstractContextManager[object]:
    """Raises filelock's Timeout after `timeout` seconds, unless that is negative."""
    if _has_locks(path.parent):
        return FileLock(path, timeout)
    return _marked(path.with_suffix(".soft"), timeout)
