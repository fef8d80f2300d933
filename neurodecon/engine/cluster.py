"""Spread jobs over Dask workers: one job per worker at a time, on all of that worker's threads.

With fewer jobs than workers, each job also spreads its chunks. Workers read and write the shared
file system themselves, so a job whose worker dies resumes elsewhere from its checkpoints.
"""

import logging
import pickle
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from distributed import Client, KilledWorker, Security

from neurodecon import __version__
from neurodecon.engine.attempt import Attempt, Outcome
from neurodecon.engine.batch import BATCH_SYSTEMS, Batch, batch_cluster
from neurodecon.engine.logs import Message, replay
from neurodecon.engine.worker import Origin, run_attempt
from neurodecon.errors import InputError

log = logging.getLogger(__name__)

CONNECT_SECONDS = 5.0
MOST_LOST_WORKERS = 3  # per job, which may itself be what kills them
_POLL_SECONDS = 0.2
_SECONDS_BETWEEN_NOTICES = 60.0
_IF_NONE_COME = (
    " If their jobs have left the queue, see logs/workers, and check that the nodes can read the "
    "output folder."
)
_TLS_SETTINGS = "Set ca-file, client.cert and client.key under distributed.comm.tls."


@dataclass
class _Assignment:
    attempt: Attempt
    n_lost_workers: int = 0
    worker: str = ""
    future: Any = None
    n_messages: int = 0  # that have been logged here


class _Dispatcher:
    def __init__(self, client: Client, origin: Origin, attempts: list[Attempt]) -> None:
        self._client, self._origin = client, origin
        self._waiting = deque(map(_Assignment, attempts))
        self._active: dict[str, _Assignment] = {}
        self._events: SimpleQueue[Any] = SimpleQueue()
        self._outcomes: list[Outcome] = []

    def run(self, n_expected: int, replace_lost: Callable[[], None]) -> list[Outcome]:
        n_jobs, noticed = len(self._waiting), -float("inf")
        self._client.subscribe_topic(self._origin.topic, self._events.put)
        while len(self._outcomes) < n_jobs:
            workers = self._client.nthreads()
            self._log_events()
            for ticket, assignment in list(self._active.items()):
                if self._has_ended(assignment, workers):
                    del self._active[ticket]
                    assignment.future.release()
            busy = {assignment.worker for assignment in self._active.values()}
            share_chunks = n_jobs < max(len(workers), n_expected, 2)
            for worker in [worker for worker in workers if worker not in busy]:
                if self._waiting:
                    self._assign(self._waiting.popleft(), worker, share_chunks)
            if not workers and time.monotonic() - noticed > _SECONDS_BETWEEN_NOTICES:
                hint = _IF_NONE_COME if n_expected and noticed > -float("inf") else ""
                log.info("Waiting for workers to join %s.%s", self._client.scheduler.address, hint)
                noticed = time.monotonic()
            replace_lost()
            time.sleep(_POLL_SECONDS)
        return self._outcomes

    def _assign(self, assignment: _Assignment, worker: str, share_chunks: bool) -> None:
        ticket, attempt = uuid.uuid4().hex, assignment.attempt
        log.debug("%s: sent to %s.", attempt.job.name, worker)
        arguments = (self._origin, ticket, pickle.dumps(attempt), share_chunks)
        key = f"neurodecon-run-{ticket}"
        future = self._client.submit(run_attempt, *arguments, key=key, workers=[worker])
        self._active[ticket] = replace(assignment, worker=worker, future=future, n_messages=0)

    def _log_events(self) -> None:
        while not self._events.empty():
            _, (ticket, index, *message) = self._events.get()
            assignment = self._active.get(ticket)
            if assignment and index == assignment.n_messages:
                replay([Message(*message)])
                assignment.n_messages += 1

    def _has_ended(self, assignment: _Assignment, workers: dict[str, int]) -> bool:
        """Take the job's outcome, or queue it again if its worker is gone."""
        attempt, is_lost = assignment.attempt, assignment.worker not in workers
        try:
            if assignment.future.done():
                outcome, messages = assignment.future.result(timeout=CONNECT_SECONDS)
                replay(messages[assignment.n_messages :])
                self._outcomes.append(outcome)
                return True
        except KilledWorker:
            is_lost = True
        except Exception as error:
            # Otherwise the job ended well, and its worker died before handing that over.
            if assignment.future.status in ("error", "cancelled"):
                self._outcomes.append(attempt.failed(_explained(error)))
                return True
        if is_lost:
            self._retry(assignment)
        return is_lost

    def _retry(self, assignment: _Assignment) -> None:
        attempt = assignment.attempt
        assignment.n_lost_workers += 1
        if assignment.n_lost_workers < MOST_LOST_WORKERS:
            log.warning("%s: its worker was lost; another will resume it.", attempt.job.name)
            self._waiting.appendleft(assignment)
            return
        error = InputError(
            f"{MOST_LOST_WORKERS} workers died while fitting it. Give workers more memory or wall "
            "time, and run again; finished work is kept."
        )
        self._outcomes.append(attempt.failed(error))


def _explained(error: Exception) -> Exception:
    if isinstance(error, ImportError):
        return InputError(f"A worker failed to import ({error}). Install neurodecon on each.")
    return error


def _check_credentials(address: str) -> None:
    """Those of a scheduler that the user runs come from Dask's configuration."""
    try:
        context = Security().get_connection_args("client")["ssl_context"]
    except OSError as error:
        raise InputError(
            f"The TLS files in Dask's configuration cannot be read ({error}). {_TLS_SETTINGS}"
        ) from error
    if address.startswith("tls://") and context is None:
        raise InputError(f"{address} needs credentials. {_TLS_SETTINGS}")


@contextmanager
def _connected(scheduler: Any) -> Iterator[Client]:
    address = getattr(scheduler, "scheduler_address", scheduler)
    try:
        client = Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, RuntimeError) as error:
        if address.startswith("tls://") or "encryption required" in str(error):
            raise InputError(
                f"No Dask scheduler at {address} accepts this client. Give the tls:// address "
                f"that it prints, and credentials from its authority. {_TLS_SETTINGS}"
            ) from error
        raise InputError(
            f"No Dask scheduler answers at {address}. Start one with `dask scheduler` and give "
            "the address that it prints, or leave out --scheduler to work on this machine."
        ) from error
    try:
        with client:
            yield client
    except OSError as error:
        raise InputError(
            f"The connection to the scheduler at {address} was lost. Run again; finished work is "
            "kept."
        ) from error


def run_on_cluster(attempts: list[Attempt], batch: Batch, log_file: Path) -> list[Outcome]:
    origin = Origin(__version__, log_file, attempts[0].tree.private / "cache")
    if batch.scheduler not in BATCH_SYSTEMS:
        _check_credentials(batch.scheduler)
        with _connected(batch.scheduler) as client:
            return _Dispatcher(client, origin, attempts).run(0, lambda: None)
    with batch_cluster(batch, attempts) as (cluster, replace_lost), _connected(cluster) as client:
        return _Dispatcher(client, origin, attempts).run(batch.workers, replace_lost)
