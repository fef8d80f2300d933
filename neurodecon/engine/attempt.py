"""Carry out one job: skip it if it is done, resume it if it was cut short, record the result."""

import logging
import shutil
import time
import uuid
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from filelock import Timeout

from neurodecon.engine.job import Context, Job, Plan, Pool
from neurodecon.engine.logs import collecting_warnings, muted
from neurodecon.engine.reruns import Typed, changed_inputs, changed_settings
from neurodecon.engine.resources import affordable_threads
from neurodecon.engine.settings import Running
from neurodecon.errors import InputError
from neurodecon.io.derivatives.outputs import output_table
from neurodecon.io.derivatives.records import Record, fingerprints, read_record, record_name
from neurodecon.io.derivatives.tree import Tree, to_json
from neurodecon.io.derivatives.writer import Writer, foreign_file_error, is_wanted, with_echo
from neurodecon.io.formats.text import read_json
from neurodecon.parallel import single_threaded_blas
from neurodecon.reports.libraries import default_style, import_meanwhile
from neurodecon.reports.page import Report

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    name: str
    state: Literal["done", "skipped", "failed"]
    error: str = ""
    report: Path | None = None
    older_version: str | None = None  # that made the results, if they were kept


@dataclass(frozen=True)
class Attempt:
    method: str
    job: Job
    running: Running
    notices: tuple[str, ...] = ()  # warnings that concern every job
    typed: Typed = field(default_factory=lambda: Typed({}))

    @property
    def tree(self) -> Tree:
        return Tree(self.running.out_dir)

    @property
    def key(self) -> str:
        return f"{self.job.name}_desc-{self.running.label}"

    @property
    def private_key(self) -> str:
        """Names its lock, checkpoints and failure, since EEG, MEG and BOLD may share a `key`."""
        datatype = self.job.folder.name
        return f"{self.key}_{datatype}" if datatype in ("eeg", "ieeg", "meg") else self.key

    @property
    def _folder(self) -> Path:
        return self.tree.root / self.job.folder

    @property
    def _failure_file(self) -> Path:
        return self.tree.failures / f"{self.private_key}.json"

    @property
    def _work(self) -> Path:
        return self.tree.work / self.private_key

    def _earlier(self) -> Record | None:
        path = self._folder / record_name(self.job.name, self.running.label)
        return read_record(path) if path.exists() else None

    def _chosen_outputs(self) -> list[str]:
        """Those asked for, and those of the results that they replace; none stands for all."""
        asked = self.running.outputs
        earlier = self._earlier() if asked and not self.running.overwrite else None
        if earlier is None:
            return sorted(set(asked))
        had = earlier.parameters.get("outputs")
        return sorted({*asked, *had}) if had else []

    def _narrowed(self, plan: Plan) -> Plan:
        """The plan with only the chosen outputs."""
        asked, chosen = self.running.outputs, self._chosen_outputs()
        if absent := [key for key in asked if key not in plan.outputs]:
            lack = (
                f"--outputs {' '.join(absent)}: not made for this run with these settings, which "
                f"give {', '.join(plan.outputs)}."
            )
            if len(absent) == len(asked):
                raise InputError(lack)
            log.warning("%s", lack)
        return replace(plan, outputs=[key for key in plan.outputs if is_wanted(key, chosen)])

    def output_stems(self, plan: Plan) -> list[str]:
        stems, name = [], self.job.name
        for key in plan.outputs:
            output, sources = output_table()[key], plan.per_run.get(key, [name])
            if output.per_echo and plan.n_echoes > 1:
                sources = [with_echo(name, echo + 1) for echo in range(plan.n_echoes)]
            if not (plan.as_tables and output.kind == "mask"):
                stems += [output.stem(s, self.running.label, plan.as_tables) for s in sources]
        return list(dict.fromkeys(stems))

    def is_done(self) -> bool:
        """Whether the same job has finished here. A different one in its place is refused."""
        earlier = None if self.running.overwrite else self._earlier()
        if earlier is None:
            return False
        changes = changed_settings(earlier, self.method, self.job, self.typed)
        changes += self._changed_inputs(earlier)
        if changes:
            raise InputError(
                f"{self._folder / self.key}* came from other settings or inputs "
                f"({'; '.join(changes[:4])}). Use --overwrite to replace them, or --label NAME to "
                "keep both."
            )
        had, asked = earlier.parameters.get("outputs"), self.running.outputs
        if had and not (asked and all(is_wanted(key, had) for key in asked)):
            return False
        # An older version's numbers are not replaced for the sake of a report.
        needs_report = not (self.running.no_report or earlier.is_older)
        wanted = earlier.outputs + [f"{self.key}_report.html"] * needs_report
        return earlier.complete and all((self._folder / name).exists() for name in wanted)

    def _changed_inputs(self, earlier: Record) -> list[str]:
        try:
            with muted():
                files = self.job.inputs()
        except InputError as error:
            if not earlier.is_older:
                raise
            log.warning(
                "%s: this version refuses its inputs, so they are not compared with those of its "
                "results. %s",
                *(self.job.name, error),
            )
            return []
        return changed_inputs(earlier, files, self.typed)

    def older_version(self) -> str | None:
        """The version that made the results that are here, if it is an older one."""
        earlier = self._earlier()
        return earlier.version if earlier and earlier.is_older else None

    def check(self) -> tuple[Plan, int]:
        """The job's plan and its thread count, or a refusal."""
        self.tree.check_writable(self.job.folder)
        plan = self._narrowed(self.job.check())
        if not self.running.overwrite and self._folder.is_dir():
            stems = self.output_stems(plan)
            present = [p for p in self._folder.iterdir() if p.name.partition(".")[0] in stems]
            # Listed before the record is read, because another job writes its record first.
            if present and self._earlier() is None:
                raise foreign_file_error(present[0])
        return plan, affordable_threads(self.job, plan, self.running)

    def _forget_failure(self) -> None:
        self._failure_file.unlink(missing_ok=True)
        # Version 0.2 had one file for all datatypes, which names no folder.
        with suppress(InputError):
            if "folder" not in read_json(older := self.tree.failures / f"{self.key}.json"):
                older.unlink(missing_ok=True)

    def skipped(self) -> Outcome:
        self._forget_failure()
        if self._work.exists():  # left by a kill, unless a job with --overwrite is using it
            with suppress(Timeout), self.tree.lock(self.private_key, timeout=0):
                shutil.rmtree(self._work, ignore_errors=True)
        older = self.older_version()
        log.info("%s: already done%s.", self.job.name, f", by neurodecon {older}" if older else "")
        return replace(self._succeeded("skipped"), older_version=older)

    def failed(self, error: Exception) -> Outcome:
        message = describe_error(error)
        log.error(
            "%s failed: %s", self.job.name, message, exc_info=error if self.running.debug else None
        )
        if not self.running.debug:
            log.debug("Traceback for %s", self.job.name, exc_info=error, extra={"file_only": True})
        if not self.running.dry_run:
            failure = {"method": self.method, "label": self.running.label, "name": self.job.name}
            failure |= {"folder": self.job.folder.as_posix(), "error": message}
            try:
                self.tree.write_text(self._failure_file, to_json(failure))
            except OSError:  # the disk may be full, which the message already says
                log.debug("The failure of %s could not be recorded.", self.job.name)
        return Outcome(self.job.name, "failed", message)

    def run(self, pool: Pool | None = None) -> Outcome:
        """Run the job, with its chunks on `pool` or on threads. Failure is an outcome."""
        try:
            if self.tree.is_locked(self.private_key):
                log.info("%s: waiting for another job that is working on it.", self.job.name)
            with self.tree.lock(self.private_key):
                done = self.is_done()
                if not done:
                    self._run(pool)
            if done:
                return self.skipped()
            self._forget_failure()
        except Exception as error:
            return self.failed(error)
        return self._succeeded("done")

    def _succeeded(self, state: Literal["done", "skipped"]) -> Outcome:
        report = self._folder / f"{self.key}_report.html"
        return Outcome(self.job.name, state, report=report if report.exists() else None)

    def _run(self, pool: Pool | None) -> None:
        began, job, running = time.monotonic(), self.job, self.running
        log.info("%s: started.", job.name)
        warnings = list(self.notices)
        style = nullcontext() if running.no_report else default_style()
        with collecting_warnings(warnings), single_threaded_blas(), style:
            n_threads = self.check()[1]
            inputs = job.inputs()
            chosen = self._chosen_outputs()
            parameters = job.parameters() | ({"outputs": chosen} if chosen else {})
            record = Record(self.method, running.label, job.name, parameters, fingerprints(inputs))
            work = self._workspace(record)
            scratch = work / f"scratch-{uuid.uuid4().hex[:8]}"
            scratch.mkdir()
            writer = Writer(self.tree, job.folder, record, scratch, chosen)
            writer.metadata["Sources"] = self.tree.link_sources(
                p for p in inputs if p.suffix != ".json"
            )
            report = None if running.no_report else Report(job.name, self.method)
            if report and n_threads > 1:
                import_meanwhile()
            pool = pool.limited_to(n_threads) if pool else Pool(n_threads)
            context = Context(job.name, writer, report, scratch, work, n_threads, pool)
            try:
                job.run(context)
                record.summary, record.warnings = context.summary, warnings
                if report:
                    writer.report(report.render(record.summary, warnings, record.parameters))
                if job.folder == Path():  # a name outside the standard
                    self.tree.ignore([f"/{job.name}_*"])
                earlier = self._earlier()
                writer.commit(earlier.outputs if earlier else [], running.overwrite)
            finally:
                shutil.rmtree(scratch, ignore_errors=True)
        shutil.rmtree(work, ignore_errors=True)
        log.info("%s: done in %.1f s.", job.name, time.monotonic() - began)

    def _workspace(self, record: Record) -> Path:
        """The folder of checkpoints, emptied unless they come from this very job."""
        if "outputs" in record.parameters:  # a report needs more to be stored than they do
            drawn = {"no_report": self.running.no_report}
            record = replace(record, parameters=record.parameters | drawn)
        work, identity = self._work, record.identity()
        marker = work / "identity"
        if not (marker.exists() and marker.read_text() == identity):
            marker.unlink(missing_ok=True)
            if work.exists():
                shutil.rmtree(work)
            work.mkdir(parents=True)
            self.tree.write_text(marker, identity)
        for leftover in work.glob("scratch-*"):
            shutil.rmtree(leftover, ignore_errors=True)
        return work


def describe_error(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Lower --n-jobs, or set --mem-gb to what is really free."
    if type(error).__name__ == "KilledWorker":  # Dask is optional, so it is not imported here
        return "Workers died again and again on one chunk. Give them more memory, and run again."
    if isinstance(error, OSError):
        place = f": {error.filename}" if error.filename else ""
        return f"{error.strerror or error}{place}. Mend that and run again; finished work is kept."
    return f"Unexpected {type(error).__name__}: {error}. The log or --debug shows the traceback."
