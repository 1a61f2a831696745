"""`[[data]]`: a case's files on one clock, with their tags bound to the model's inputs and results."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from pharmaflow.case.columns import Column, DataTable
from pharmaflow.case.feeder_logs import FeederRates
from pharmaflow.case.files import Origin
from pharmaflow.case.logs import LoggedInput, read_log, settle_start
from pharmaflow.case.measurements import Measurement, read_measurement
from pharmaflow.errors import InputError, Problem, collect_problems, quoted
from pharmaflow.flowsheet.operating_state import standby_partners
from pharmaflow.flowsheet.plant import Plant
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.schedule import changeable
from pharmaflow.flowsheet.signals import snap
from pharmaflow.flowsheet.unit import MaterialSource
from pharmaflow.parameters import Label

if TYPE_CHECKING:
    import pandas as pd

    from pharmaflow.historian.export import Export
    from pharmaflow.historian.series import Series


@dataclass(eq=False)
class Records:
    """A case's data files on one clock."""

    tables: Sequence[DataTable] = ()
    exports: Sequence["Export"] = ()
    raw: Sequence["Export"] = ()
    """The same, before any resampling."""
    _measurements: dict[Hashable, Measurement] = field(default_factory=dict)
    _logs: dict[Hashable, LoggedInput] = field(default_factory=dict)

    @property
    def origin(self) -> "pd.Timestamp | None":
        """Return the clock time of 0 s, if the files have dates."""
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
        """Return the time of the last sample of any tag in use."""
        ends = []
        for index, table in enumerate(self.tables):
            for column in (*table.inputs.values(), *table.measured.values()):
                with collect_problems([]):
                    ends.append(self.raw[index].tag(column.tag).time[-1])
        return float(snap(max(ends))) if ends else None

    def logs(self, plant: Plant, problems: list[Problem]) -> dict[str, LoggedInput]:
        logs: dict[str, LoggedInput] = {}
        for index, table in enumerate(self.tables):
            for path, column in table.inputs.items():
                where = f"data.{index}.inputs.{quoted(path)}"
                with collect_problems(problems, where):
                    if path.partition(".")[0] in plant.unread:
                        continue
                    if path in logs:
                        raise InputError(f"has two drivers: this tag and {logs[path].where}")
                    value, kind = changeable(plant, path, may_be_absent=True)
                    assert kind is not None  # `changeable` refuses a value that has no declaration.
                    label_or_unit = value if isinstance(kind, Label) else getattr(value, "unit", None)
                    feeder = _feeder_rates(plant, path)
                    key = (index, path, kind, label_or_unit, feeder)
                    if key not in self._logs:
                        series, raw = self._series(index, column), self.raw[index].tag(column.tag)
                        self._logs[key] = read_log(where, path, series, raw, column, kind, label_or_unit, feeder)
                    logs[path] = self._logs[key]
        return settle_start(logs, plant.feeds) if logs else logs

    def measurements(self, scenario: Scenario, problems: list[Problem]) -> list[Measurement]:
        measurements = []
        for index, table in enumerate(self.tables):
            for tag, column in table.measured.items():
                with collect_problems(problems, f"data.{index}.measured.{quoted(tag)}"):
                    unit = scenario.reading(tag).unit
                    if (key := (index, tag, unit, scenario.duration)) not in self._measurements:
                        series, raw = self._series(index, column), self.raw[index].tag(column.tag)
                        self._measurements[key] = read_measurement(tag, series, raw, table, unit, scenario.duration)
                    scenario.require_unit(tag, self._measurements[key].unit)
                    measurements.append(self._measurements[key])
        return measurements


def _feeder_rates(plant: Plant, path: str) -> FeederRates | None:
    """Return what the case says about the feeder, if the path is a feeder's rate."""
    name, _, key = path.partition(".")
    unit = plant.units.get(name)
    if key != "rate" or not isinstance(unit, MaterialSource):
        return None
    partners = [plant.feeds[partner] for partner in standby_partners(plant, name)]
    return FeederRates(float(plant.feeds[name] or max(partners, default=0.0)), unit.idle_below)


def _read_export(table: DataTable, plant: Plant, origin: Origin) -> "Export":
    from pharmaflow import historian

    labels = [
        column.tag
        for path, column in table.inputs.items()
        if path in plant.leaves and isinstance(plant.leaves[path].kind, Label)
    ]
    options = {key: value for key, value in table.for_reading().items() if not key.startswith("resample")}
    options["text"] = (*table.text, *labels)
    cache_key = (origin.path_of(table.file), repr(options))
    if cache_key not in origin.cache:
        origin.cache[cache_key] = historian.read(origin.source_of(table.file), **options)
    return origin.cache[cache_key]


def list_batches(table: DataTable, origin: Origin, column: str) -> tuple[str, ...]:
    """Return the batches that a column of the file names."""
    from pharmaflow.historian.reading import batch_names

    return batch_names(origin.source_of(table.file), table, column)


def read_records(given: Sequence[object], plant: Plant, origin: Origin, problems: list[Problem]) -> Records:
    """The files are read once for all the changed copies of a case."""
    key = ("data", repr(given))
    if key in origin.cache:
        return origin.cache[key]
    from pharmaflow import historian

    tables, raw, exports, earlier = [], [], [], len(problems)
    for index, entry in enumerate(given):
        with collect_problems(problems, f"data.{index}"):
            tables.append(table := DataTable.read(entry))
            raw.append(export := _read_export(table, plant, origin))
            exports.append(export.resampled(table.resample, table.resample_by or "mean") if table.resample else export)
    if len(problems) == earlier:
        with collect_problems(problems, "data"):
            origin.cache[key] = Records(tables, historian.on_one_clock(exports), historian.on_one_clock(raw))
    return origin.cache.get(key, Records())
