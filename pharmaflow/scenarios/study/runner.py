"""The runs of a study, solved the same way in this process, in a local worker and on a cluster."""

import pickle
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from pharmaflow import progress
from pharmaflow.case.catalogue import load_plugin
from pharmaflow.case.files import Origin, with_files
from pharmaflow.case.validation import ValidatedCase, validate_case
from pharmaflow.collector import collector_paused
from pharmaflow.errors import InputError, PharmaflowError, SolverError
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.unit import TYPES
from pharmaflow.scenarios.diversion.review import review_decision
from pharmaflow.scenarios.ensemble import simulate_together
from pharmaflow.scenarios.run import STATISTICS, Run, known_tags, simulate, simulate_from
from pharmaflow.scenarios.study.job import File, Job, hash_imports
from pharmaflow.scenarios.study.tasks import EnsembleRequest, Row, RunRequest, Task
from pharmaflow.scenarios.time_grid import build_time_grid
from pharmaflow.version import __version__

_ONE_AT_A_TIME = threading.Lock()
"""A Dask worker has several threads, and they share its compiled models."""
ERRORS_OF_A_RUN: tuple[type[Exception], ...] = (Exception,)


@lru_cache(maxsize=4)
def _bin_times(duration: float, bins: int) -> tuple[Array, Array]:
    """Return the edges of the bins, and the middles of their halves."""
    return np.linspace(0, duration, bins + 1), np.linspace(0, duration, 4 * bins + 1)[1::2].copy()


def downsample(time: Array, values: Array, bins: int) -> Array:
    """Reduce a series to two values for each bin of time, in the order of its trend, so that no peak is lost."""
    edges, middles = _bin_times(float(time[-1]), bins)
    samples, at_edges = np.interp(middles, time, values).reshape(bins, 2), np.interp(edges, time, values)
    starts = time.searchsorted(edges[:-1])
    lowest, highest = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    is_empty = starts[1:] == starts[:-1]
    lowest[:-1][is_empty] = highest[:-1][is_empty] = np.nan
    # Where a bin has no extreme of its own, its evenly spaced samples are more faithful.
    dips = lowest < np.minimum(at_edges[:-1], at_edges[1:])
    peaks = highest > np.maximum(at_edges[:-1], at_edges[1:])
    lower = (samples[:, 0] > samples[:, 1]).astype(int)
    samples[dips, lower[dips]] = lowest[dips]
    samples[peaks, 1 - lower[peaks]] = highest[peaks]
    return samples.ravel().astype(np.float32)


def has_metric(run: Run, name: str) -> bool:
    tag, _, statistic = name.rpartition(".")
    scenario = run.case.scenario
    is_tag = tag in scenario.readings or tag in scenario.numbers or tag in scenario.drivers
    return name in run.metrics or (statistic in STATISTICS and is_tag)


def _is_still_rising(time: Array, values: Array) -> bool:
    """Return whether a series ends at its highest value, after a notable rise in the last 2 % of the time."""
    if not values[-1] >= np.fmax.reduce(values):
        return False
    late_rise = values[-1] - np.interp(0.98 * time[-1], time, values)
    return bool(late_rise > max(0.01 * (values[-1] - np.nanmin(values)), 1e-6 * abs(values[-1])))


def _warn_of_unreached_peaks(run: Run, metrics: Sequence[str]) -> Iterator[str]:
    """Warn where the run ends before a peak, since a slow line would then pass for a safe one."""
    for name in metrics:
        tag, _, statistic = name.rpartition(".")
        if statistic in ("min", "max") and name not in run.metrics and has_metric(run, name):
            sign, direction = (1, "rising") if statistic == "max" else (-1, "falling")
            if _is_still_rising(run.trajectory.time, run.trajectory[tag] * sign):
                yield f"{tag} is still {direction} at the end, so {name} depends on run.duration."


class Runner:
    """Solves the runs of one job."""

    def __init__(self, job: Job) -> None:
        if job.version != __version__:
            raise SolverError(f"a worker has pharmaflow {__version__}, but the study was started with {job.version}")
        self.job = job
        self._copies: tempfile.TemporaryDirectory[str] | None = None
        self._paths = {name: str(self._local_path(file)) for name, file in job.files.items()}
        for file in job.plugins:
            load_plugin(self._local_path(file))
        local_hashes = hash_imports(job.plugins)
        if stale := [name for name, digest in job.imports.items() if local_hashes.get(name, digest) != digest]:
            raise SolverError(f"a worker has another version of the module {stale[0]}; update it and restart Python")
        named = (kind for kind in job.classes if kind.__dict__.get("type_name"))
        TYPES.update({kind.type_name: kind for kind in named})
        self._types = dict(TYPES)
        self._table, self._origin = with_files(job.table, self._paths.__getitem__), Origin(job.name)

    def _local_path(self, file: File) -> Path:
        """Return the path of the user's own file if this machine has it unchanged, or else of a copy."""
        try:
            if Path(file.path).read_bytes() == file.content:
                return Path(file.path)
        except OSError:
            pass
        self._copies = self._copies or tempfile.TemporaryDirectory(prefix="pharmaflow-")
        copy = Path(self._copies.name, file.sha256, file.name)
        copy.parent.mkdir(exist_ok=True)
        copy.write_bytes(file.content)
        return copy

    def case(self, changes: Mapping[str, Any], like: ValidatedCase | None = None) -> ValidatedCase:
        # Another study on this worker may have given the same type names other meanings.
        TYPES.update(self._types)
        return validate_case(self._table, self._origin, with_files(changes, self._paths.__getitem__), like=like)

    def simulate(self, changes: Mapping[str, Any]) -> Run:
        case = self.case(changes)
        if self.job.tags is None:
            return simulate(case)
        return simulate_from(case, build_time_grid(case), known_tags(case, self.job.tags))

    def make_row(self, request: RunRequest, run: Run) -> Row:
        job, trajectory = self.job, run.trajectory
        return Row(
            request.run,
            metrics={name: float(run.metric(name).value) for name in job.metrics if has_metric(run, name)},
            warnings=(*run.warnings, *_warn_of_unreached_peaks(run, job.metrics)),
            route=trajectory.route,
            balance_error=float(trajectory.balance_error),
            duration=float(trajectory.time[-1]),
            trends={
                tag: downsample(trajectory.time, trajectory[tag], job.bins)
                for tag in (job.trends if request.keeps_trends else ())
                if has_metric(run, f"{tag}.min")
            },
        )

    def _solve_alone(self, request: RunRequest) -> Row:
        try:
            return self.make_row(request, self.simulate(request.changes))
        except Exception as error:  # Whatever goes wrong in one run, the others go on.
            return failed_row(request.run, error)

    def _solve_together(self, ensemble: EnsembleRequest) -> Iterator[Row]:
        requests: list[RunRequest] = []
        cases: list[ValidatedCase] = []
        for request in ensemble.members:
            with suppress(PharmaflowError):
                cases.append(self.case(request.changes, like=cases[-1] if cases else None))
                requests.append(request)
        if any(request.run in ensemble.wanted for request in requests):
            for place, run in simulate_together(cases, self.job.tags or ()):
                if requests[place].run in ensemble.wanted:
                    yield self.make_row(requests[place], run)

    def __call__(self, task: Task) -> list[Row]:
        with progress.listening(None):
            if isinstance(task, RunRequest):
                return [self._solve_alone(task)]
            rows: list[Row] = []
            # The runs that are left are solved alone, where an error is recorded against the one at fault.
            with suppress(*ERRORS_OF_A_RUN), collector_paused():
                rows += self._solve_together(task)
            return rows


def failed_row(run: int, error: Exception) -> Row:
    text = str(InputError(error.problems)) if isinstance(error, InputError) else str(error)
    text = text if isinstance(error, PharmaflowError) else f"{type(error).__name__}: {text}"
    return Row(run, "; ".join(text.splitlines()))


class _RecordingSeries(dict[str, Array]):
    """Series that record which tags are read."""

    def __init__(self, series: Mapping[str, Array]) -> None:
        super().__init__(series)
        self.read: set[str] = set()

    def __getitem__(self, tag: str) -> Array:
        self.read.add(tag)
        return super().__getitem__(tag)

    def get(self, tag: str, default: Any = None) -> Any:
        self.read.add(tag)
        return super().get(tag, default)


def find_required_tags(run: Run) -> set[str]:
    """Return the tags on which a run's metrics and warnings rest."""
    recording = _RecordingSeries(run.trajectory.series)
    trajectory = replace(run.trajectory, series=recording)
    for context in run.case.scenario.contexts.values():
        context.unit.review(trajectory, context)
    for decision in run.decisions:
        review_decision(decision, trajectory)
    return recording.read | {measurement.tag for measurement in run.case.measurements}


@lru_cache(maxsize=4)
def load_runner(pickled_job: bytes) -> Runner:
    """Unpickle a job, once for each worker. The bytes come from the process that started the study."""
    runner = Runner(pickle.loads(pickled_job))
    try:
        runner.case({})
    except InputError as error:
        # The case is valid where the study began, so the fault is this worker's, and no run is to be blamed for it.
        raise SolverError(f"a worker could not load the case: {error}") from None
    return runner


def run_batch(pickled_job: bytes, tasks: Sequence[Task]) -> list[Row]:
    with _ONE_AT_A_TIME:
        runner = load_runner(pickled_job)
        return [row for task in tasks for row in runner(task)]
