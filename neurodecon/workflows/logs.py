"""Where messages go: the job's log file, and each run's list of warnings."""

import logging
import os
import sys
import time
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from shlex import join

from neurodecon import __version__

log = logging.getLogger("neurodecon")


@contextmanager
def logging_to_file(folder: Path, method: str) -> Iterator[Path]:
    path = folder / f"{method}_{time.strftime('%Y%m%dT%H%M%S')}_{uuid.uuid4().hex[:8]}.log"
    handler = logging.FileHandler(path, encoding="utf-8", errors="backslashreplace")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    log.addHandler(handler)
    log.debug("neurodecon %s, process %d: %s", __version__, os.getpid(), join(sys.argv[1:]))
    try:
        yield path
    finally:
        log.removeHandler(handler)
        handler.close()


class _Collector(logging.Handler):
    def __init__(self, messages: list[str]) -> None:
        super().__init__(logging.WARNING)
        self.messages = messages

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage() not in self.messages:
            self.messages.append(record.getMessage())


@contextmanager
def collecting_warnings(messages: list[str]) -> Iterator[None]:
    """Append each distinct warning, logged or raised by a library, to `messages`."""
    collector = _Collector(messages)
    log.addHandler(collector)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: log.warning("%s", message)
            yield
    finally:
        log.removeHandler(collector)


@contextmanager
def muted() -> Iterator[None]:
    """Silence what a check reports, since the job reports it again when it runs."""
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)
