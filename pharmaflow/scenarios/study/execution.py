"""The execution of a study: it resumes from the saved runs, solves the rest, and saves each row as it arrives."""

import hashlib
import time
from collections.abc import Collection, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from pharmaflow import progress
from pharmaflow.case.validation import ValidatedCase
from pharmaflow.errors import InputError, errors_in_source, quoted
from pharmaflow.flowsheet.signals import Array
from pharmaflow.scenarios.study import cluster
from pharmaflow.scenarios.study.design import StudyDesign, design_study
from pharmaflow.scenarios.study.job import Job, build_job, canonical_bytes
from pharmaflow.scenarios.study.journal import FOLDER, Journal
from pharmaflow.scenarios.study.pilot_runs import PilotRuns, solve_pilot_runs
from pharmaflow.scenarios.study.pool import run_on_workers
from pharmaflow.scenarios.study.runner import Runner
from pharmaflow.scenarios.study.tasks import EnsembleRequest, Row, Task

SECONDS_TO_START_WORKERS = 2.0
SECONDS_OF_A_SLOW_RUN = 5.0
MOST_WORKERS = 1024


@dataclass(frozen=True, eq=False)
class StudyOutcome:
    """The rows of a finished study, in the order of its design."""

    case: ValidatedCase
    plan: StudyDesign
    rows: Sequence[Row]
    metrics: Mapping[str, str]
    """The unit in which each metric is shown."""
    trends: Mapping[str, str]
    hashes: Mapping[str, str]
    resumed: int
    """How many rows were found saved."""
    saved_as: str | None
    warnings: Sequence[str]

    @cached_property
    def values(self) -> dict[str, Array]:
        """Each metric, with a row for each point and a column for each draw. It is NaN where a run gave none."""
        shape = len(self.plan.points), len(self.plan.draws)
        values = {}
        for name in self.metrics:
            by_run = np.array([row.metrics.get(name, np.nan) for row in self.rows])
            values[name] = np.where(np.isfinite(by_run), by_run, np.nan).reshape(shape)
        return values

    @cached_property
    def common_warnings(self) -> list[str]:
        """The warnings that every solved run gave word for word, such as those about the data."""
        solved = [row.warnings for row in self.rows if not row.failure]
        return [text for text in (solved[0] if solved else ()) if all(text in warnings for warnings in solved)]

    def run_warnings(self, row: Row) -> list[str]:
        return [text for text in row.warnings if text not in self.common_warnings]

    @cached_property
    def failed(self) -> Array:
        return np.array([bool(row.failure) for row in self.rows]).reshape(len(self.plan.points), -1)


def _fingerprint(design: StudyDesign, job: Job, pilot: PilotRuns) -> str:
    """Hash everything that decides the rows, so that saved runs are reused only by the same study."""
    digest = hashlib.sha256(canonical_bytes(job.identity()))
    for point in design.points:
        settings = [[variable.name, variable.paths, variable.effect, given] for variable, given, _ in point.settings]
        digest.update(canonical_bytes([point.variant.name, point.variant.changes, settings]))
    digest.update(canonical_bytes([[variable.name, variable.paths, variable.effect] for variable in design.sampled]))
    digest.update(design.draws.tobytes() + design.keeps_trends.tobytes())
    # The first results stand for what no hash here can see, such as a module that a plugin imports.
    digest.update(canonical_bytes([[f"{value:.9g}" for value in row.metrics.values()] for row in pilot.rows.values()]))
    return digest.hexdigest()


def _ensembles(design: StudyDesign, size: int, done: Collection[int]) -> tuple[Iterator[Task], int]:
    """Return the ensembles that have runs still to solve, and how many they are."""
    blocks = [range(first, min(first + size, len(design))) for first in range(0, len(design), size)] if size else []
    unfinished = [(block, wanted) for block in blocks if (wanted := {run for run in block if run not in done})]
    tasks = (EnsembleRequest([*map(design.request, block)], wanted) for block, wanted in unfinished)
    return tasks, len(unfinished)


def _single_runs(design: StudyDesign, done: Collection[int]) -> tuple[Iterator[Task], int]:
    runs = [run for run in range(len(design)) if run not in done]
    return map(design.request, runs), len(runs)


def _solve_tasks(
    runner: Runner,
    tasks: Iterator[Task],
    count: int,
    pilot_seconds: float,
    workers: int,
    client: cluster.DaskClient | None,
) -> Generator[Row, None, None]:
    """Solve the tasks in this process, until their timing shows that it pays to send the rest to workers."""
    # A quick first run is mostly compiling, and says little of the others.
    solved, spent = (1, pilot_seconds) if pilot_seconds > SECONDS_OF_A_SLOW_RUN else (0, 0.0)
    for remaining in range(count, 0, -1):
        if solved and client:
            yield from cluster.run_on_cluster(client, runner.job.serialise(), tasks, spent / solved)
            return
        processes = min(workers, remaining)
        if solved and remaining * spent / solved * (1 - 1 / processes) > SECONDS_TO_START_WORKERS:
            yield from run_on_workers(runner.job.serialise(), tasks, processes)
            return
        began = time.perf_counter()
        rows = runner(next(tasks))
        if any(not row.failure for row in rows):
            solved, spent = solved + 1, spent + time.perf_counter() - began
        yield from rows


def _check_options(workers: object, scheduler: object) -> None:
    if workers is not None and scheduler is not None:
        raise InputError("give --workers or --scheduler, not both; a cluster has its own workers")
    if workers is not None and not (isinstance(workers, int | np.integer) and 1 <= workers <= MOST_WORKERS):
        raise InputError(f"must be a whole number from 1 to {MOST_WORKERS}, not {quoted(workers)}", where="--workers")
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler.strip()):
        raise InputError(f'expected an address such as "tcp://host:8786", not {quoted(scheduler)}', where="--scheduler")


def _build_runner(case: ValidatedCase, design: StudyDesign) -> Runner:
    study = design.study
    changes = [dict.fromkeys(variable.paths, given) for axis in study.axes for variable, given, _ in axis]
    changes += [dict(variant.changes) for variant in study.variants]
    return Runner(build_job(case, [variant.case for variant in study.variants], changes))


def _input_hashes(case: ValidatedCase, design: StudyDesign, job: Job) -> dict[str, str]:
    """Return the hash of every file that the study reads, by its name."""
    hashes = {**case.hashes, **{file.name: file.sha256 for file in job.files.values()}}
    if design.study.table.fit and design.fitted:
        hashes[design.study.table.fit.file] = design.fitted.sha256
    return hashes


def run_study(case: ValidatedCase, folder: Path | None, workers: int | None, scheduler: str | None) -> StudyOutcome:
    """Solve the runs that `folder` does not hold yet. The rows are the same wherever they are solved."""
    _check_options(workers, scheduler)
    with ExitStack() as stack:
        with errors_in_source(case.origin.name):
            design = design_study(case)
        client = stack.enter_context(closing(cluster.connect(scheduler))) if scheduler else None
        stack.enter_context(errors_in_source(case.origin.name))
        report_progress = stack.enter_context(progress.task(f"Study of {len(design):,} runs"))
        runner = _build_runner(case, design)
        pilot = solve_pilot_runs(design, runner)
        rows: dict[int, Row] = {}
        journal, warnings = None, list(design.warnings(case.changes))
        hashes = _input_hashes(case, design, runner.job)
        if folder is not None:
            header = {"pharmaflow": runner.job.version, "title": case.title, "runs": len(design), "inputs": hashes}
            journal = stack.enter_context(closing(Journal(folder, _fingerprint(design, runner.job, pilot), header)))
            # A run that failed is tried again, since the machine may have been at fault.
            rows = {run: row for run, row in journal.saved.items() if 0 <= run < len(design) and not row.failure}
            if journal.others and not journal.saved:
                warnings.append(
                    f"{folder / FOLDER} holds the runs of a study with another case, data, plugin, version or settings "
                    f"({', '.join(journal.others[:3])}). They are kept, and none of them was used."
                )
        resumed = len(rows)

        def record(row: Row) -> None:
            if row.run not in rows:
                rows[row.run] = row
                if journal:
                    journal.add(row, design.values(row.run))
            report_progress(len(rows) / len(design))

        def solve(tasks: Iterator[Task], count: int) -> None:
            with closing(_solve_tasks(runner, tasks, count, pilot.seconds, workers or 1, client)) as new_rows:
                for row in new_rows:
                    record(row)

        for row in pilot.rows.values():
            record(row)
        solve(*_ensembles(design, pilot.ensemble_size, rows))
        solve(*_single_runs(design, rows))
    saved_as = f"{FOLDER}/{journal.path.name}" if journal else None
    in_order = [rows[run] for run in range(len(design))]
    return StudyOutcome(case, design, in_order, pilot.metrics, pilot.trends, hashes, resumed, saved_as, warnings)
