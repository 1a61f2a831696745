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
from pharmaflow.case.description import ValidatedCase, describe
from pharmaflow.case.files import Origin, with_files
from pharmaflow.errors import InputError, PharmaflowError, SolverError
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.unit import TYPES
from pharmaflow.scenarios.run import STATISTICS, Run, simulate
from pharmaflow.scenarios.study.job import File, Job, imports_of
from pharmaflow.version import __version__

_ONE_AT_A_TIME = threading.Lock()
"""A Dask worker has several threads, and they share its compiled models."""


class Order(NamedTuple):
    run: int
    changes: Mapping[str, Any]
    traced: bool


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
    """Each tag at the middles of equal stretches of the duration."""


def reduced(time: Array, values: Array, bins: int) -> Array:
    """The lowest and highest value of each stretch of time, in the order of its trend, so that no peak is lost."""
    edges = np.linspace(0, time[-1], bins + 1)
    middles = np.interp(np.linspace(0, time[-1], 4 * bins + 1)[1::2], time, values).reshape(bins, 2)
    starts, ends = np.searchsorted(time, edges[:-1]), np.interp(edges, time, values)
    empty = np.diff(starts, append=len(time)) == 0
    low, high = (np.where(empty, np.nan, extreme.reduceat(values, starts)) for extreme in (np.fmin, np.fmax))
    # Where a stretch has no extreme of its own, its samples are more faithful.
    dips, peaks = low < np.minimum(ends[:-1], ends[1:]), high > np.maximum(ends[:-1], ends[1:])
    lower = (middles[:, 0] > middles[:, 1]).astype(int)
    middles[dips, lower[dips]], middles[peaks, 1 - lower[peaks]] = low[dips], high[peaks]
    return middles.ravel().astype(np.float32)


def has_metric(run: Run, name: str) -> bool:
    tag, _, statistic = name.rpartition(".")
    scenario = run.case.scenario
    is_tag = tag in scenario.readings or tag in scenario.numbers or tag in scenario.drivers
    return name in run.metrics or (statistic in STATISTICS and is_tag)


def _unfinished(run: Run, metrics: Sequence[str]) -> Iterator[str]:
    """A slow line passes for a safe one if the run ends before its peak."""
    time = run.trajectory.time
    for name in metrics:
        tag, _, statistic = name.rpartition(".")
        if statistic in ("min", "max") and name not in run.metrics and has_metric(run, name):
            values = run.trajectory[tag] * (1 if statistic == "max" else -1)
            if values[-1] >= np.fmax.reduce(values):
                lately = values[-1] - np.interp(0.98 * time[-1], time, values)
                if lately > max(0.01 * (values[-1] - np.nanmin(values)), 1e-6 * abs(values[-1])):
                    way = "rising" if statistic == "max" else "falling"
                    yield f"{tag} is still {way} at the end, so {name} depends on run.duration."


class Runner:
    def __init__(self, job: Job) -> None:
        if job.version != __version__:
            raise SolverError(f"a worker has pharmaflow {__version__}, but the study was started with {job.version}")
        self.job = job
        self._copies: tempfile.TemporaryDirectory[str] | None = None
        self._paths = {name: str(self._placed(file)) for name, file in job.files.items()}
        for file in job.plugins:
            load_plugin(self._placed(file))
        here = imports_of(job.plugins)
        if stale := [name for name, digest in job.imports.items() if here.get(name, digest) != digest]:
            raise SolverError(f"a worker has another version of the module {stale[0]}; update it and restart Python")
        named = (kind for kind in job.classes if kind.__dict__.get("type_name"))
        TYPES.update({kind.type_name: kind for kind in named})
        self._types = dict(TYPES)
        self._table, self._origin = with_files(job.table, self._paths.__getitem__), Origin(job.name)

    def _placed(self, file: File) -> Path:
        """The user's own file if this machine has it unchanged, or else a copy."""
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
        return describe(self._table, self._origin, with_files(changes, self._paths.__getitem__))

    def simulated(self, changes: Mapping[str, Any]) -> Run:
        case = self.case(changes)
        if self.job.tags is not None:
            known = case.scenario.readings.keys() | case.scenario.drivers.keys()
            try:
                return simulate(case, tags=[tag for tag in self.job.tags if tag in known])
            except KeyError:
                pass  # A unit's review reads a tag here that it did not read in the first run.
        return simulate(case)

    def row(self, order: Order, run: Run) -> Row:
        job, trajectory = self.job, run.trajectory
        return Row(
            order.run,
            metrics={name: float(run.metric(name).value) for name in job.metrics if has_metric(run, name)},
            warnings=(*run.warnings, *_unfinished(run, job.metrics)),
            route=trajectory.route,
            balance_error=float(trajectory.balance_error),
            duration=float(trajectory.time[-1]),
            trends={
                tag: reduced(trajectory.time, trajectory[tag], job.bins)
                for tag in (job.trends if order.traced else ())
                if has_metric(run, f"{tag}.min")
            },
        )

    def __call__(self, order: Order) -> Row:
        try:
            with progress.listening(None):
                return self.row(order, self.simulated(order.changes))
        except Exception as error:  # Whatever goes wrong in one run, the others go on.
            return failed(order.run, error)


def failed(run: int, error: Exception) -> Row:
    text = str(InputError(error.problems)) if isinstance(error, InputError) else str(error)
    text = text if isinstance(error, PharmaflowError) else f"{type(error).__name__}: {text}"
    return Row(run, "; ".join(text.splitlines()))


class _Watched(dict[str, Array]):
    def __init__(self, series: Mapping[str, Array]) -> None:
        super().__init__(series)
        self.read: set[str] = set()

    def __getitem__(self, tag: str) -> Array:
        self.read.add(tag)
        return super().__getitem__(tag)

    def get(self, tag: str, default: Any = None) -> Any:
        self.read.add(tag)
        return super().get(tag, default)


def tags_read(run: Run) -> set[str]:
    """The tags on which a run's metrics and warnings rest."""
    watched = _Watched(run.trajectory.series)
    for context in run.case.scenario.contexts.values():
        context.unit.review(replace(run.trajectory, series=watched), context)
    return watched.read | {measurement.tag for measurement in run.case.measurements}


@lru_cache(maxsize=4)
def runner_of(packed: bytes) -> Runner:
    """A worker unpacks a job once. The bytes come from the process that started the study."""
    runner = Runner(pickle.loads(packed))
    try:
        runner.case({})
    except InputError as error:
        # The case is valid where the study began, so the fault is this worker's, and no run is to be blamed for it.
        raise SolverError(f"a worker could not load the case: {error}") from None
    return runner


def run_batch(packed: bytes, orders: Sequence[Order]) -> list[Row]:
    with _ONE_AT_A_TIME:
        return list(map(runner_of(packed), orders))
