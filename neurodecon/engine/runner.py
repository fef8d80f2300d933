"""Run a method's jobs: check them all, then fit each, whatever becomes of the others."""

import logging
from collections.abc import Callable
from pathlib import Path

from neurodecon import __version__
from neurodecon.engine.attempt import Attempt, Outcome
from neurodecon.engine.batch import BATCH_SYSTEMS, Batch, job_script
from neurodecon.engine.job import Job
from neurodecon.engine.logs import collecting_warnings, logging_to_file, muted
from neurodecon.engine.placeholders import with_own_paths
from neurodecon.engine.reruns import Typed
from neurodecon.engine.settings import Options, Running
from neurodecon.errors import InputError, import_extra
from neurodecon.io.derivatives.tree import Tree

log = logging.getLogger(__name__)


def run_method(
    method: str, make_jobs: Callable[[Options], list[Job]], options: Options
) -> list[Outcome]:
    running = Running.of(options)
    tree = output_tree(options)
    if running.scheduler:
        import_extra("distributed", "cluster", "--scheduler")
    notices: list[str] = []
    with collecting_warnings(notices):
        jobs = with_own_paths(make_jobs(options), options)
        attempts = [
            Attempt(method, job, running, tuple(notices), Typed.of(options)) for job in jobs
        ]
    if running.dry_run:
        previews = [(attempt, _preview(attempt)) for attempt in attempts]
        _warn_of_older([outcome for _, outcome in previews])
        feasible = [
            attempt
            for attempt, outcome in previews
            if outcome.state != "failed" and not outcome.older_version
        ]
        if feasible and running.scheduler in BATCH_SYSTEMS:
            print(f"\nEach worker's job script:\n{job_script(options.build(Batch), feasible)}")
        return [outcome for _, outcome in previews]

    tree.create()
    with logging_to_file(tree.root / "logs", method) as log_file:
        for notice in notices:
            log.debug("%s", notice, extra={"file_only": True})
        screened = [(attempt, _screen(attempt)) for attempt in attempts]
        settled = [outcome for _, outcome in screened if outcome]
        _warn_of_older(settled)
        pending = [attempt for attempt, outcome in screened if not outcome]
        if pending and running.scheduler:
            from neurodecon.engine.cluster import run_on_cluster

            return settled + run_on_cluster(pending, options.build(Batch), log_file)
        return settled + _run_here(pending)


def _warn_of_older(outcomes: list[Outcome]) -> None:
    if versions := [outcome.older_version for outcome in outcomes if outcome.older_version]:
        log.warning(
            "The results of %d run%s were made by an older version of neurodecon (%s), and are "
            "kept as they are. This version (%s) may give other numbers. To redo them, and any "
            "missing report, add --overwrite, or --label NAME to keep both.",
            len(versions),
            "s" if len(versions) > 1 else "",
            ", ".join(sorted(set(versions))),
            __version__,
        )


def _run_here(attempts: list[Attempt]) -> list[Outcome]:
    """One at a time. Those that another job holds come last, so that the two share the work."""
    outcomes, held = [], []
    for attempt in attempts:
        if attempt.tree.is_locked(attempt.private_key):
            held.append(attempt)
        else:
            outcomes.append(attempt.run())
    return outcomes + [attempt.run() for attempt in held]


def output_tree(options: Options) -> Tree:
    """The output folder, once it is known to be neither the input nor another program's."""
    tree = Tree(options["out_dir"])
    _check_apart(options["bids_dir"], tree.root)
    tree.check_is_ours()
    return tree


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
        done = attempt.is_done()
        if not done:
            with muted():
                attempt.check()
    except Exception as error:
        return attempt.failed(error)
    return attempt.skipped() if done else None


def _preview(attempt: Attempt) -> Outcome:
    job = attempt.job
    try:
        done = attempt.is_done()
        if done and (older := attempt.older_version()):  # its outputs may not be this version's
            print(f"{job.name}: already done, by neurodecon {older}")
            return Outcome(job.name, "skipped", older_version=older)
        plan, n_threads = attempt.check()
        inputs = job.inputs()
    except Exception as error:
        return attempt.failed(error)
    threads = f"{n_threads} threads" if n_threads > 1 else "1 thread"
    need = f"about {plan.memory(n_threads) / 1e9:.1f} GB of memory on {threads}"
    print(f"{job.name}: {'already done' if done else need}")
    for path in inputs:
        print(f"  reads  {path}")
    for stem in attempt.output_stems(plan):
        print(f"  writes {attempt.tree.root / job.folder / stem}.*")
    if not attempt.running.no_report:
        print(f"  writes {attempt.tree.root / job.folder / attempt.key}_report.html")
    return Outcome(job.name, "skipped")
