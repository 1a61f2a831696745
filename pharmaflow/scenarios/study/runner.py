"""One run of a study, solved the same way in this process, in a local worker and on a cluster."""

import math
import pickle
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pharmaflow import progress
from pharmaflow.case.catalogue import load_plugin
from pharmaflow.case.files import Origin, with_files
from pharmaflow.case.validation import ValidatedCase, validate_case
from pharmaflow.errors import InputError, PharmaflowError, SolverError
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.unit import TYPES
from pharmaflow.scenarios.run import STATISTICS, Run, simulate
from pharmaflow.scenarios.study.job import File, Job, hash_imports
from pharmaflow.version import __version__

_ONE_AT_A_TIME = threading.Lock()
"""A Dask worker has several threads, and they share its compiled models."""


class RunRequest(NamedTuple):
    """The number of a run, and the changes to the case that make it."""

    run: int
    changes: Mapping[str, Any]
    keeps_trends: bool


@dataclass(frozen=True)
class Row:
    """What one run gave, in SI."""

    run: int
    failure: str = ""
    metrics: Mapping[str, float] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    route: str = ""
    balance_error: float = math.nan
    duration: float = math.nan
    trends: Mapping[str, Array] = field(default_factory=dict)
    """Each tag at the middles of equal intervals of the duration."""


def downsample(time: Array, values: Array, bins: int) -> Array:
    """Reduce a series to two values for each bin of time, in the order of its trend, so that no peak is lost."""
    edges = np.linspace(0, time[-1], bins + 1)
    samples = np.interp(np.linspace(0, time[-1], 4 * bins + 1)[1::2], time, values).reshape(bins, 2)
    starts, at_edges = np.searchsorted(time, edges[:-1]), np.interp(edges, time, values)
    is_empty = np.diff(starts, append=len(time)) == 0
    lowest = np.where(is_empty, np.nan, np.fmin.reduceat(values, starts))
    highest = np.where(is_empty, np.nan, np.fmax.reduceat(values, starts))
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

    def case(self, changes: Mapping[str, Any]) -> ValidatedCase:
        # Another study on this worker may have given the same type names other meanings.
        TYPES.update(self._types)
        return validate_case(self._table, self._origin, with_files(changes, self._paths.__getitem__))

    def simulate(self, changes: Mapping[str, Any]) -> Run:
        case = self.case(changes)
        if self.job.tags is not None:
            known = case.scenario.readings.keys() | case.scenario.drivers.keys()
            try:
                return simulate(case, tags=[tag for tag in self.job.tags if tag in known])
            except KeyError:
                pass  # A unit's review reads a tag here that it did not read in the first run.
        return simulate(case)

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

    def __call__(self, request: RunRequest) -> Row:
        try:
            with progress.listening(None):
                return self.make_row(request, self.simulate(request.changes))
        except Exception as error:  # Whatever goes wrong in one run, the others go on.
            return failed_row(request.run, error)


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
    for context in run.case.scenario.contexts.values():
        context.unit.review(replace(run.trajectory, series=recording), context)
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


def run_batch(pickled_job: bytes, requests: Sequence[RunRequest]) -> list[Row]:
    with _ONE_AT_A_TIME:
        return list(map(load_runner(pickled_job), requests))
