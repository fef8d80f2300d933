"""Progress: a bar on a terminal, and occasional plain lines anywhere else."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from threading import Lock

log = logging.getLogger(__name__)

SECONDS_BETWEEN_LINES = 20.0


@contextmanager
def progress(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes how many more units are done. Threads may call it."""
    if sys.stderr.isatty() and _has_talkative_console():
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(escape(description), total=total)
            yield lambda count: bar.advance(task, count)
        return

    lock, done = Lock(), 0
    began = reported = time.monotonic()

    def advance(count: int) -> None:
        nonlocal done, reported
        with lock:
            done += count
            now = time.monotonic()
            if now - reported >= SECONDS_BETWEEN_LINES and 0 < done < total:
                left = timedelta(seconds=round((now - began) * (total - done) / done))
                log.info("%s: %d%%, about %s left", description, 100 * done // total, left)
                reported = now

    yield advance


def _has_talkative_console() -> bool:
    """False with --quiet, and on a Dask worker."""
    handlers = logging.getLogger("neurodecon").handlers
    return any(handler.name == "console" and handler.level <= logging.INFO for handler in handlers)
