"""Conducting a study: what is saved already, where the rest is run, and saving each row as it arrives."""

import hashlib
import time
from collections.abc import Generator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pharmaflow import progress
from pharmaflow.case.description import ValidatedCase
from pharmaflow.errors import InputError, blaming, quoted
from pharmaflow.flowsheet.signals import Array
from pharmaflow.scenarios.study import cluster
from pharmaflow.scenarios.study.first import First, first, order
from pharmaflow.scenarios.study.job import Job, canonical, job
from pharmaflow.scenarios.study.journal import FOLDER, Journal
from pharmaflow.scenarios.study.plan import Plan, plan
from pharmaflow.scenarios.study.pool import on_workers
from pharmaflow.scenarios.study.runner import Row, Runner

SECONDS_TO_START_WORKERS = 2.0
SECONDS_OF_A_SLOW_RUN = 5.0
MOST_WORKERS = 1024


@dataclass(frozen=True, eq=False)
class Outcome:
    case: ValidatedCase
    plan: Plan
    rows: Sequence[Row]
    metrics: Mapping[str, str]
    """The unit in which each is shown."""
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
        found = {name: np.array([row.metrics.get(name, np.nan) for row in self.rows]) for name in self.metrics}
        return {name: np.where(np.isfinite(own), own, np.nan).reshape(shape) for name, own in found.items()}

    @cached_property
    def common(self) -> list[str]:
        """The warnings that every solved run gave word for word, such as those about the data."""
        solved = [row.warnings for row in self.rows if not row.failure]
        return [text for text in (solved[0] if solved else ()) if all(text in own for own in solved)]

    def own_warnings(self, row: Row) -> list[str]:
        return [text for text in row.warnings if text not in self.common]

    @cached_property
    def failed(self) -> Any:
        return np.array([bool(row.failure) for row in self.rows]).reshape(len(self.plan.points), -1)


def _fingerprint(planned: Plan, work: Job, found: First) -> str:
    digest = hashlib.sha256(canonical(work.identity()))
    for point in planned.points:
        settings = [[one.name, one.paths, one.effect, given] for one, given, _ in point.settings]
        digest.update(canonical([point.variant.name, point.variant.changes, settings]))
    digest.update(canonical([[one.name, one.paths, one.effect] for one in planned.sampled]))
    digest.update(planned.draws.tobytes() + planned.traced.tobytes())
    # The first results stand for what no hash here can see, such as a module that a plugin imports.
    digest.update(canonical([[f"{value:.9g}" for value in row.metrics.values()] for row in found.rows.values()]))
    return digest.hexdigest()


def _rows(
    planned: Plan, runner: Runner, left: list[int], first_took: float, workers: int, client: Any
) -> Generator[Row, None, None]:
    """Runs stay in this process until it is known that sending them away pays."""
    orders = (order(planned, run) for run in left)
    # A quick first run is mostly compiling, and says little of the others.
    solved, spent = (1, first_took) if first_took > SECONDS_OF_A_SLOW_RUN else (0, 0.0)
    for count in range(len(left), 0, -1):
        if solved and client:
            yield from cluster.on_cluster(client, runner.job.packed(), orders, spent / solved)
            return
        if solved and count * spent / solved * (1 - 1 / min(workers, count)) > SECONDS_TO_START_WORKERS:
            yield from on_workers(runner.job.packed(), orders, min(workers, count))
            return
        began = time.perf_counter()
        row = runner(next(orders))
        if not row.failure:
            solved, spent = solved + 1, spent + time.perf_counter() - began
        yield row


def _check_options(workers: object, scheduler: object) -> None:
    if workers is not None and scheduler is not None:
        raise InputError("give --workers or --scheduler, not both; a cluster has its own workers")
    if workers is not None and not (isinstance(workers, int | np.integer) and 1 <= workers <= MOST_WORKERS):
        raise InputError(f"must be a whole number from 1 to {MOST_WORKERS}, not {quoted(workers)}", where="--workers")
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler.strip()):
        raise InputError(f'expected an address such as "tcp://host:8786", not {quoted(scheduler)}', where="--scheduler")


def conduct(case: ValidatedCase, folder: Path | None, workers: int | None, scheduler: str | None) -> Outcome:
    """Run what `folder` does not hold yet. The rows are the same wherever they are run."""
    _check_options(workers, scheduler)
    with ExitStack() as stack:
        with blaming(case.origin.name):
            planned = plan(case)
        client = stack.enter_context(closing(cluster.connect(scheduler))) if scheduler else None
        stack.enter_context(blaming(case.origin.name))
        done = stack.enter_context(progress.task(f"Study of {len(planned):,} runs"))
        study = planned.study
        changes = [dict.fromkeys(one.paths, given) for axis in study.axes for one, given, _ in axis]
        changes += [dict(variant.changes) for variant in study.variants]
        runner = Runner(job(case, [variant.case for variant in study.variants], changes))
        found = first(planned, runner)
        rows: dict[int, Row] = {}
        journal, warnings = None, list(planned.warnings(case.changes))
        hashes = {**case.hashes, **{file.name: file.sha256 for file in runner.job.files.values()}}
        hashes |= {study.table.fit.file: planned.fitted.sha256} if study.table.fit and planned.fitted else {}
        if folder is not None:
            about = {"pharmaflow": runner.job.version, "title": case.title, "runs": len(planned), "inputs": hashes}
            journal = stack.enter_context(closing(Journal(folder, _fingerprint(planned, runner.job, found), about)))
            # A run that failed is tried again, since the machine may have been at fault.
            rows = {run: row for run, row in journal.saved.items() if 0 <= run < len(planned) and not row.failure}
            if journal.others and not journal.saved:
                warnings.append(
                    f"{folder / FOLDER} holds the runs of a study with another case, data, plugin, version or settings "
                    f"({', '.join(journal.others[:3])}). They are kept, and none of them was used."
                )
        resumed = len(rows)

        def keep(row: Row) -> None:
            if row.run not in rows:
                rows[row.run] = row
                if journal:
                    journal.add(row, planned.values(row.run))
            done(len(rows) / len(planned))

        for row in found.rows.values():
            keep(row)
        left = [run for run in range(len(planned)) if run not in rows]
        for row in stack.enter_context(closing(_rows(planned, runner, left, found.seconds, workers or 1, client))):
            keep(row)
    saved_as = f"{FOLDER}/{journal.path.name}" if journal else None
    in_order = [rows[run] for run in range(len(planned))]
    return Outcome(case, planned, in_order, found.metrics, found.trends, hashes, resumed, saved_as, warnings)
