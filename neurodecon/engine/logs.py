"""Where messages go: the console, the job's log file, and each run's list of warnings.

Who listens is a matter of the context, which `thread_map` passes on, so that runs and chunks that
share a process never get each other's messages.
"""

import logging
import os
import sys
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from shlex import join
from typing import Any, NamedTuple

from neurodecon import __version__
from neurodecon.parallel import shared_context

log = logging.getLogger("neurodecon")


class Message(NamedTuple):
    """A log record in a form that can be stored, or sent to another machine."""

    level: int
    text: str
    file_only: bool = False


@dataclass(frozen=True)
class _Audience:
    listeners: tuple[Callable[[Message], None], ...] = ()
    is_public: bool = True  # the console and the log file hear it too
    library_warnings: set[str] | None = None  # those already passed on


_audience: ContextVar[_Audience] = ContextVar("audience", default=_Audience())  # noqa: B039


def is_public(record: logging.LogRecord) -> bool:
    """The filter of the console and the log file."""
    return _audience.get().is_public


class _Relay(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        message = Message(record.levelno, self.format(record), getattr(record, "file_only", False))
        for listener in _audience.get().listeners:
            listener(message)


def _log_library_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    seen = _audience.get().library_warnings
    if seen is not None and str(message) not in seen:
        seen.add(str(message))
        log.warning("%s", message)


@shared_context
@contextmanager
def _relaying() -> Iterator[None]:
    with ExitStack() as stack:
        relay = _Relay()
        log.addHandler(relay)
        stack.callback(log.removeHandler, relay)
        stack.enter_context(warnings.catch_warnings())
        # By default Python shows a warning once per process, and later runs would lack it.
        warnings.simplefilter("always", append=True)
        warnings.showwarning = _log_library_warning
        yield


@contextmanager
def _addressing(audience: _Audience) -> Iterator[None]:
    token = _audience.set(audience)
    try:
        with _relaying():
            yield
    finally:
        _audience.reset(token)


def diverted(listener: Callable[[Message], None]) -> AbstractContextManager[None]:
    """Give every message to `listener`, and to nobody else."""
    return _addressing(_Audience((listener,), False, set()))


def muted() -> AbstractContextManager[None]:
    """Silence what a check reports, since the job reports it again when it runs."""
    return diverted(lambda message: None)


def collecting_warnings(texts: list[str]) -> AbstractContextManager[None]:
    """Append each distinct warning, logged or raised by a library, to `texts`."""

    def collect(message: Message) -> None:
        if message.level >= logging.WARNING and message.text not in texts:
            texts.append(message.text)

    outer = _audience.get()
    return _addressing(_Audience((*outer.listeners, collect), outer.is_public, set()))


def with_messages(function: Callable[..., Any], *arguments: Any) -> tuple[Any, list[Message]]:
    """The function's result, and what it would have logged."""
    messages: list[Message] = []
    with diverted(messages.append):
        return function(*arguments), list(dict.fromkeys(messages))


def replay(messages: Iterable[Message]) -> None:
    """Log each distinct message, as if it arose here."""
    for level, text, file_only in dict.fromkeys(messages):
        log.log(level, "%s", text, extra={"file_only": file_only})


class _Console(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if not getattr(record, "file_only", False):
            prefix = {logging.WARNING: "Warning: ", logging.ERROR: "Error: "}
            # Looked up each time, because a progress bar redirects it.
            print(prefix.get(record.levelno, "") + self.format(record), file=sys.stderr, flush=True)


def console_level(options: Mapping[str, Any]) -> int:
    if options.get("verbose") or options.get("debug"):
        return logging.DEBUG
    return logging.WARNING if options.get("quiet") else logging.INFO


@contextmanager
def logging_to_console(level: int) -> Iterator[None]:
    console = _Console(level)
    console.name = "console"
    console.addFilter(is_public)
    log.setLevel(logging.DEBUG)
    log.addHandler(console)
    try:
        yield
    finally:
        log.removeHandler(console)


@dataclass
class Troubles:
    warnings: list[str] = field(default_factory=list)
    errors: list[BaseException] = field(default_factory=list)  # that made jobs fail


_troubles: ContextVar[Troubles | None] = ContextVar("troubles", default=None)


class _Witness(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if (troubles := _troubles.get()) is None:
            return
        if record.exc_info and record.exc_info[1]:
            troubles.errors.append(record.exc_info[1])
        elif record.levelno == logging.WARNING:
            troubles.warnings.append(record.getMessage())


@shared_context
@contextmanager
def _witnessing() -> Iterator[None]:
    witness, level, propagates = _Witness(), log.level, log.propagate
    witness.addFilter(is_public)
    log.addHandler(witness)
    # The log file needs every message, and the caller's own logging must not be flooded.
    log.setLevel(logging.DEBUG)
    log.propagate = False
    try:
        yield
    finally:
        log.removeHandler(witness)
        log.setLevel(level)
        log.propagate = propagates


@contextmanager
def gathering_troubles(troubles: Troubles) -> Iterator[None]:
    """Keep warnings and exceptions for a caller in Python, whose logging is left as it was."""
    token = _troubles.set(troubles)
    try:
        with _witnessing():
            yield
    finally:
        _troubles.reset(token)


class _LogFile(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        # On a full disk, the run's own error says so better than a traceback per message.
        if not isinstance(sys.exception(), OSError):
            super().handleError(record)


@contextmanager
def logging_to_file(folder: Path, method: str) -> Iterator[Path]:
    path = folder / f"{method}_{time.strftime('%Y%m%dT%H%M%S')}_{uuid.uuid4().hex[:8]}.log"
    handler = _LogFile(path, encoding="utf-8", errors="backslashreplace")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    handler.addFilter(is_public)
    log.addHandler(handler)
    command = join(sys.argv[1:])
    log.debug(
        "neurodecon %s, process %d: %s",
        __version__,
        os.getpid(),
        command,
        extra={"file_only": True},
    )
    try:
        yield path
    finally:
        log.removeHandler(handler)
        with suppress(OSError):
            handler.close()
