"""`[[data]]`: a case's files on one clock, with their tags bound to the model's inputs and results."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from pharmaflow.case.columns import Column, DataTable
from pharmaflow.case.files import Origin
from pharmaflow.case.logs import Log, read_log
from pharmaflow.case.measurements import Measurement, read_measurement
from pharmaflow.errors import InputError, Problem, collecting, quoted
from pharmaflow.flowsheet.plant import Plant
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.schedule import changeable
from pharmaflow.flowsheet.signals import snapped
from pharmaflow.parameters import Label

if TYPE_CHECKING:
    from pharmaflow.historian.export import Export
    from pharmaflow.historian.series import Series


@dataclass(eq=False)
class Records:
    """A case's data files on one clock."""

    tables: Sequence[DataTable] = ()
    exports: Sequence["Export"] = ()
    raw: Sequence["Export"] = ()
    """The same, before any resampling."""
    _measurements: dict[Any, Measurement] = field(default_factory=dict)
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
                    ends.append(self.raw[index].tag(column.tag).time[-1])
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
                    key = (index, path, kind, value if isinstance(kind, Label) else getattr(value, "unit", None))
                    if key not in self._logs:
                        series, raw = self._series(index, column), self.raw[index].tag(column.tag)
                        self._logs[key] = read_log(where, path, series, raw, column, kind, key[-1])
                    found[path] = self._logs[key]
        return found

    def measurements(self, scenario: Scenario, problems: list[Problem]) -> list[Measurement]:
        found = []
        for index, table in enumerate(self.tables):
            for tag, column in table.measured.items():
                with collecting(problems, f"data.{index}.measured.{quoted(tag)}"):
                    unit = scenario.reading(tag).unit
                    if (key := (index, tag, unit, scenario.duration)) not in self._measurements:
                        series, raw = self._series(index, column), self.raw[index].tag(column.tag)
                        self._measurements[key] = read_measurement(tag, series, raw, table, unit, scenario.duration)
                    scenario.require_unit(tag, self._measurements[key].unit)
                    found.append(self._measurements[key])
        return found


def _export(table: DataTable, plant: Plant, origin: Origin) -> "Export":
    from pharmaflow import historian

    labels = [c.tag for p, c in table.inputs.items() if p in plant.leaves and isinstance(plant.leaves[p].kind, Label)]
    options = {key: value for key, value in table.for_reading().items() if not key.startswith("resample")}
    options["text"] = (*table.text, *labels)
    file = (origin.folder / table.file.replace("\\", "/"), repr(options))
    if file not in origin.cache:
        origin.cache[file] = historian.read(file[0], **options)
    return origin.cache[file]


def read_records(given: Any, plant: Plant, origin: Origin, problems: list[Problem]) -> Records:
    """The files are read once for all the changed copies of a case."""
    key = ("data", repr(given))
    if key in origin.cache:
        return origin.cache[key]
    from pharmaflow import historian

    tables, raw, exports, earlier = [], [], [], len(problems)
    for index, entry in enumerate(given):
        with collecting(problems, f"data.{index}"):
            tables.append(table := DataTable.read(entry))
            raw.append(export := _export(table, plant, origin))
            exports.append(export.resampled(table.resample, table.resample_by or "mean") if table.resample else export)
    if len(problems) == earlier:
        with collecting(problems, "data"):
            origin.cache[key] = Records(tables, historian.on_one_clock(exports), historian.on_one_clock(raw))
    return origin.cache.get(key, Records())
