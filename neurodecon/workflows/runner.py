"""Run a method's jobs: check them all, then fit each, whatever becomes of the others."""

import logging
from collections.abc import Callable
from pathlib import Path

from neurodecon.errors import InputError
from neurodecon.io.tree import Tree
from neurodecon.workflows.attempt import Attempt, Outcome
from neurodecon.workflows.job import Job
from neurodecon.workflows.logs import collecting_warnings, logging_to_file, muted
from neurodecon.workflows.settings import Options, Running

log = logging.getLogger(__name__)


def run_method(
    method: str, make_jobs: Callable[[Options], list[Job]], options: Options
) -> list[Outcome]:
    running = options.build(Running)
    tree = Tree(running.out_dir)
    _check_apart(options.values.get("bids_dir"), tree.root)
    tree.check_is_ours()
    notices: list[str] = []
    with collecting_warnings(notices):
        attempts = [Attempt(method, job, running, tuple(notices)) for job in make_jobs(options)]
    if running.dry_run:
        return [_preview(attempt) for attempt in attempts]

    tree.create()
    with logging_to_file(tree.root / "logs", method):
        for notice in notices:
            log.debug("%s", notice, extra={"file_only": True})
        screened = [(attempt, _screen(attempt)) for attempt in attempts]
        settled = [outcome for _, outcome in screened if outcome]
        return settled + _execute(
            [attempt for attempt, outcome in screened if not outcome], running
        )


def _execute(attempts: list[Attempt], running: Running) -> list[Outcome]:
    return [attempt.run() for attempt in attempts]


def _check_apart(bids_dir: Path | None, out_dir: Path) -> None:
    if bids_dir is None:
        return
    source, target = bids_dir.resolve(), out_dir.resolve()
    in_participant = target.is_relative_to(source) and target.relative_to(
        source
    ).as_posix().startswith("sub-")
    if source == target or in_participant:
        raise InputError(
            f"The output folder {out_dir} is the input dataset, or one of its participants. "
            f"Choose another, such as {bids_dir / 'derivatives' / 'neurodecon'}."
        )


def _screen(attempt: Attempt) -> Outcome | None:
    """The outcome of a job that is done or cannot be done; None if it is still to run."""
    try:
        with muted():
            done = attempt.is_done()
            if not done:
                attempt.check()
    except Exception as error:
        return attempt.failed(error)
    return attempt.skipped() if done else None


def _preview(attempt: Attempt) -> Outcome:
    job = attempt.job
    try:
        done = attempt.is_done()
        plan, n_threads = attempt.check()
        inputs = job.inputs()
    except Exception as error:
        return attempt.failed(error)
    need = f"about {plan.memory(n_threads) / 1e9:.1f} GB of memory on {n_threads} threads"
    print(f"{job.name}: {'already done' if done else need}")
    for path in inputs:
        print(f"  reads  {path}")
    for stem in attempt.output_stems(plan):
        print(f"  writes {attempt.tree.root / job.folder / stem}.*")
    return Outcome(job.name, "skipped")
