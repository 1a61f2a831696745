"""`[[data]]`: logged inputs that drive the model, and measurements that score it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from pharmaflow.case.files import Origin
from pharmaflow.errors import InputError, Problem, collecting, quoted
from pharmaflow.flowsheet.plant import Plant
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.schedule import changeable
from pharmaflow.flowsheet.signals import Array, Signal, snapped
from pharmaflow.historian.options import ReadOptions
from pharmaflow.parameters import Instant, Label, Measure, Parameters, Switch
from pharmaflow.quantities import Quantity, Scale, quantity, scale, show_time

if TYPE_CHECKING:
    from pharmaflow.historian.export import Export
    from pharmaflow.historian.series import Series


class Column(Parameters):
    """A tag of a data file."""

    tag: str
    """Its name in the file."""
    unit: str | None = None
    """Its unit, if the file gives none. If the file does, the two must agree."""


class MeasuredColumn(Column):
    """A measured tag of a data file."""

    sd: Annotated[Quantity, Measure(None, above=0, difference=True)] | None = None
    """The standard deviation of one sample's error, if it is known."""


def _by_path(given: Any, prefix: str = "") -> Any:
    """TOML nests `inputs.api.rate = {…}` unless the path is quoted."""
    if not isinstance(given, Mapping):
        return given
    flat = {}
    for key, value in given.items():
        nested = isinstance(value, Mapping) and value and all(isinstance(item, Mapping) for item in value.values())
        flat |= _by_path(value, f"{prefix}{key}.") if nested else {prefix + key: value}
    return flat


class DataTable(ReadOptions):
    """One data file, and what its tags mean. Each option of `read` is a key here too."""

    file: str
    """The file, relative to the case."""
    inputs: Annotated[dict[str, Column], BeforeValidator(_by_path)] = {}  # noqa: RUF012
    """The tag that drives each parameter. An input holds its last good value."""
    measured: Annotated[dict[str, MeasuredColumn], BeforeValidator(_by_path)] = {}  # noqa: RUF012
    """The tag that measures each result."""
    since: Instant | None = None
    """Measurements before this time are left out."""
    until: Instant | None = None
    """Measurements after this time are left out."""

    def mistakes(self) -> Iterator[Problem]:
        yield from super().mistakes()
        if not (self.inputs or self.measured):
            yield Problem("", "uses none of the file's tags; give inputs or measured")


@dataclass(frozen=True, eq=False)
class Log:
    """A logged input."""

    where: str
    series: "Series"
    signal: Signal | None
    """In SI; None for text."""
    labels: list[tuple[float, str]]
    first: Any
    """The first good value, as the unit's table would give it."""
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Measurement:
    """The good samples of a measured tag, in SI."""

    tag: str
    time: Array
    values: Array
    unit: str
    sd: float | None
    table: DataTable
    series: "Series"


@dataclass(eq=False)
class Records:
    """A case's data files on one clock."""

    tables: Sequence[DataTable] = ()
    exports: Sequence["Export"] = ()
    _logs: dict[Any, Log] = field(default_factory=dict)

    @property
    def origin(self) -> Any:
        """The clock time of 0 s, if the files have dates."""
        return next((export.origin for export in self.exports if export.origin is not None and export.dated), None)

    def _series(self, index: int, column: Column) -> "Series":
        export = self.exports[index]
        try:
            series = export.tag(column.tag)
        except InputError as error:
            raise InputError(str(error)) from None
        if not series.good.any():
            raise InputError(f"{quoted(column.tag)} has no good samples in {export.name}")
        return series

    def span(self) -> float | None:
        """The time of the last sample of any tag in use."""
        ends = []
        for index, table in enumerate(self.tables):
            for column in (*table.inputs.values(), *table.measured.values()):
                with collecting([]):
                    ends.append(self._series(index, column).time[-1])
        return float(snapped(max(ends))) if ends else None

    def logs(self, plant: Plant, problems: list[Problem]) -> dict[str, Log]:
        found: dict[str, Log] = {}
        for index, table in enumerate(self.tables):
            for path, column in table.inputs.items():
                where = f"data.{index}.inputs.{quoted(path)}"
                with collecting(problems, where):
                    if path.partition(".")[0] in plant.unread:
                        continue
                    if path in found:
                        raise InputError(f"has two drivers: this tag and {found[path].where}")
                    value, kind = changeable(plant, path, may_be_absent=True)
                    key = (index, path, kind, getattr(value, "unit", None))
                    if key not in self._logs:
                        self._logs[key] = _log(where, path, self._series(index, column), column, kind, key[-1])
                    found[path] = self._logs[key]
        return found

    def measurements(self, scenario: Scenario, problems: list[Problem]) -> list[Measurement]:
        found = []
        for index, table in enumerate(self.tables):
            for tag, column in table.measured.items():
                with collecting(problems, f"data.{index}.measured.{quoted(tag)}"):
                    found.append(_measurement(tag, self._series(index, column), column, table, scenario))
        return found


def _scale_of(series: "Series", column: Column, like: str | None) -> Scale:
    if series.is_text:
        raise InputError(f"{quoted(column.tag)} holds text, but numbers are needed")
    in_file = None
    with collecting([]):
        in_file = scale(series.unit) if series.unit else None
    if column.unit is None and in_file is None and like:
        raise InputError(
            f"the file gives {quoted(column.tag)} no unit that is understood; add one, such as unit = {quoted(like)}"
        )
    used = in_file or scale("") if column.unit is None else scale(column.unit)
    if in_file and not (
        in_file.dimension == used.dimension
        and math.isclose(in_file.factor, used.factor)
        and in_file.offset == used.offset
    ):
        raise InputError(
            f"the unit {quoted(used.text)} conflicts with the file's {quoted(series.unit)} for {quoted(column.tag)}"
        )
    if like is not None and used.dimension != scale(like).dimension:
        raise InputError(f"the unit {quoted(used.text)} is {used.dimension}, but {scale(like).dimension} is needed")
    return used


def _log(where: str, path: str, series: "Series", column: Column, kind: Any, given_unit: str | None) -> Log:
    time, values, name = snapped(series.time[series.good]), series.values[series.good], quoted(column.tag)
    warnings = []
    if time[0] > 0:
        warnings.append(
            f"{name} has its first good sample at {show_time(time[0])}; {path} takes that value until then."
        )
    if bad := int((~series.good).sum()):
        warnings.append(f"{name} has {bad} bad samples; {path} holds its last good value through them.")
    # What was logged up to the start decides the start.
    begun = max(int(np.searchsorted(time, 0.0, side="right")) - 1, 0)
    time, values = time[begun:], values[begun:]
    if isinstance(kind, Label):
        changes = np.flatnonzero(values[1:] != values[:-1]) + 1
        labels = [(float(time[at]), str(values[at])) for at in changes]
        return Log(where, series, None, labels, str(values[0]), tuple(warnings))
    if isinstance(kind, Switch):
        choices: Sequence[Any] = kind.words or (False, True)
        codes = {str(word).lower(): code for code, word in enumerate(choices)}
        numbers = np.array([codes.get(text.lower(), -1) for text in values]) if series.is_text else values
        if not np.isin(numbers, range(len(choices))).all():
            raise InputError(f"{name} must hold only {', '.join(codes)}, or their numbers from 0")
        return Log(
            where, series, Signal.steps(numbers[0], time, numbers), [], choices[int(numbers[0])], tuple(warnings)
        )
    used = _scale_of(series, column, given_unit if kind.unit is None else kind.unit)
    numbers = used.to_si(values, difference=kind.difference)
    if kind.least == 0 and (below := numbers < 0).any():
        if numbers.min() < -0.1 * max(numbers.max(), 0.0):
            at = show_time(time[np.argmin(numbers)])
            raise InputError(
                f"{name} is {values.min():g} at {at}, but cannot be negative; list a failed reading in bad_values"
            )
        warnings.append(f"{name} is a little below zero in {below.sum()} samples, which are taken as zero.")
        numbers = np.maximum(numbers, 0.0)
    for extreme in (np.argmin(numbers), np.argmax(numbers)):
        if broken := kind.broken_bound(numbers[extreme], used.text):
            raise InputError(f"{name} is {values[extreme]:g} at {show_time(time[extreme])}, but {broken}")
    first = Quantity(numbers[0], used.text)
    return Log(where, series, Signal.steps(first, time, numbers), [], first, tuple(warnings))


def _measurement(
    tag: str, series: "Series", column: MeasuredColumn, table: DataTable, scenario: Scenario
) -> Measurement:
    used, time = _scale_of(series, column, scenario.reading(tag).unit), snapped(series.centres)
    since, until = (
        (-math.inf if table.since is None else table.since),
        (math.inf if table.until is None else table.until),
    )
    kept = series.good & (time >= since) & (time <= until)
    if not kept.any():
        raise InputError(f"{quoted(column.tag)} has no good samples between since and until")
    if outside := int(np.sum(kept & ((time < 0) | (time > scenario.duration)))):
        raise InputError(
            f"{quoted(column.tag)} has {outside} samples outside the run: they span {show_time(time[kept][0])} to "
            f"{show_time(time[kept][-1])}, and the run 0 s to {show_time(scenario.duration)}. "
            "Change run.duration, or leave samples out with since and until"
        )
    sd = None if column.sd is None else float(quantity(column.sd, used.text))
    return Measurement(tag, time[kept], used.to_si(series.values[kept]), used.text, sd, table, series)


def read_records(given: Any, plant: Plant, origin: Origin, problems: list[Problem]) -> Records:
    """The files are read once for all the changed copies of a case."""
    key = ("data", repr(given))
    if key in origin.cache:
        return origin.cache[key]
    from pharmaflow import historian

    tables, exports, earlier = [], [], len(problems)
    for index, raw in enumerate(given):
        with collecting(problems, f"data.{index}"):
            tables.append(table := DataTable.read(raw))
            labels = [
                c.tag for p, c in table.inputs.items() if p in plant.leaves and isinstance(plant.leaves[p].kind, Label)
            ]
            options = table.for_reading() | {"text": (*table.text, *labels)}
            file = (origin.folder / table.file.replace("\\", "/"), repr(options))
            if file not in origin.cache:
                origin.cache[file] = historian.read(file[0], **options)
            exports.append(origin.cache[file])
    if len(problems) == earlier:
        with collecting(problems, "data"):
            origin.cache[key] = Records(tables, historian.on_one_clock(exports))
    return origin.cache.get(key, Records())
