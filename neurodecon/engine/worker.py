"""What happens on a Dask worker.

Work arrives as bytes of our own pickling. So the scheduler never imports a solver, a worker sets
up its caches before it does, and arrays arrive writable and aligned, as they are on threads.
"""

import logging
import pickle
import socket
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice
from pathlib import Path
from threading import BoundedSemaphore, Lock
from typing import TYPE_CHECKING, Any

import dask.config
from distributed import Client, as_completed, get_worker, worker_client

from neurodecon import __version__
from neurodecon.caches import redirect_unwritable_caches
from neurodecon.engine.job import Pool
from neurodecon.engine.logs import Message, diverted, replay, with_messages
from neurodecon.errors import InputError
from neurodecon.parallel import load_blas_single_threaded, single_threaded_blas

if TYPE_CHECKING:
    from neurodecon.engine.attempt import Attempt, Outcome

# Dask pauses a worker at this share of its memory limit.
_USABLE_MEMORY = 0.8


@dataclass(frozen=True)
class Origin:
    """The command that sent the work."""

    version: str
    log_file: Path
    cache: Path  # for a worker that can write nowhere else

    @property
    def topic(self) -> str:
        """The scheduler's channel for its messages."""
        return self.log_file.stem


def _prepare(origin: Origin) -> None:
    if origin.version != __version__:
        raise InputError(
            f"The worker on {socket.gethostname()} has neurodecon {__version__}, and this is "
            f"{origin.version}. Start the workers from the same installation."
        )
    redirect_unwritable_caches(origin.cache)
    load_blas_single_threaded()
    logging.getLogger("neurodecon").setLevel(logging.DEBUG)


def run_attempt(
    origin: Origin, ticket: str, pickled: bytes, share_chunks: bool
) -> tuple["Outcome", list[Message]]:
    """Run one job with this worker's threads. Messages go home at once, and again at the end."""
    if not origin.log_file.exists():
        raise InputError(
            f"The worker on {socket.gethostname()} cannot see {origin.log_file}. Workers need the "
            "input and output folders on a shared file system, under the same paths."
        )
    _prepare(origin)
    worker, lock, messages = get_worker(), Lock(), list[Message]()
    attempt = _fitted_to(worker, pickle.loads(pickled))

    def forward(message: Message) -> None:
        message = message._replace(text=message.text.encode(errors="backslashreplace").decode())
        with lock:
            worker.log_event(origin.topic, [ticket, len(messages), *message])
            messages.append(message)

    with diverted(forward):
        if not share_chunks:
            return attempt.run(), messages
        with worker_client() as client:
            return attempt.run(ClusterPool(client, origin)), messages


def _fitted_to(worker: Any, attempt: "Attempt") -> "Attempt":
    """The attempt within the cores and memory that this worker has."""
    running, n_threads = attempt.running, worker.state.nthreads
    limits_gb = (running.mem_gb, _USABLE_MEMORY * (worker.memory_manager.memory_limit or 0) / 1e9)
    here = replace(
        running,
        scheduler=None,
        n_jobs=min(n_threads, max(running.n_jobs or 0, 0) or n_threads),
        mem_gb=min(filter(None, limits_gb), default=None),
    )
    return replace(attempt, running=here)


@cache
def _slots(n_threads: int) -> BoundedSemaphore:
    return BoundedSemaphore(n_threads)


def run_chunk(origin: Origin, pickled: bytes, n_threads: int) -> bytes:
    """At most `n_threads` of these run at once on a worker, which bounds its memory."""
    _prepare(origin)
    with _slots(n_threads):
        task, arguments = pickle.loads(pickled)
        with single_threaded_blas():
            return pickle.dumps(with_messages(task, *arguments), protocol=4)


class ClusterPool(Pool):
    """Runs a job's chunks on all workers. The scheduler runs a lost worker's chunks again."""

    def __init__(self, client: Client, origin: Origin) -> None:
        super().__init__(1)
        self._client, self._origin = client, origin

    def run(
        self,
        task: Callable[..., Any],
        chunks: Sequence[slice],
        load: Callable[[slice], tuple[Any, ...]],
        store: Callable[[slice, Any], None],
    ) -> None:
        waiting, sent = iter(chunks), dict[Any, slice]()
        arrivals = as_completed(loop=self._client.loop)

        def keep_busy() -> None:
            # Few enough that the data in transit stay small. Workers come and go, so ask anew.
            wanted = sum(min(n, self.n_jobs) + 1 for n in self._client.nthreads().values())
            for chunk in islice(waiting, max(0, max(wanted, 1) - len(sent))):
                pickled = pickle.dumps((task, load(chunk)), protocol=4)
                key = f"neurodecon-chunk-{uuid.uuid4().hex}"
                future = self._client.submit(run_chunk, self._origin, pickled, self.n_jobs, key=key)
                sent[future] = chunk
                arrivals.add(future)

        # Dask's advice against large tasks is not for a run's report.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
            try:
                keep_busy()
                for future in arrivals:
                    result, messages = pickle.loads(future.result())
                    replay(messages)
                    store(sent.pop(future), result)
                    future.release()
                    keep_busy()
            finally:
                for future in sent:
                    future.release()
