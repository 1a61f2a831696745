"""The keys of `[[data]]`: a file, and what each of its tags means."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

from pydantic import BeforeValidator

from pharmaflow.case.vary import by_path
from pharmaflow.errors import InputError, Problem, collect_problems, quoted
from pharmaflow.historian.options import ReadOptions
from pharmaflow.parameters import Instant, Measure, Parameters
from pharmaflow.quantities import Quantity, Scale, scale

if TYPE_CHECKING:
    from pharmaflow.historian.series import Series

ErrorSize = Annotated[Quantity, Measure(None, above=0, difference=True)]


class Column(Parameters):
    """A tag of a data file."""

    tag: str
    """Its name in the file."""
    unit: str | None = None
    """Its unit, if the file gives none. If the file does, the two must agree."""


class InputColumn(Column):
    """A tag of a data file that drives a parameter."""

    on_change: bool | None = None
    """Whether it is logged only when it changes, so that a silence is no outage. By default, its stamps decide."""
    trust_first: bool = False
    """Whether the plant starts from the first sample even if that is out of keeping with those after it."""
    from_weight: bool = False
    """For a feeder's rate: the tag is its scale's net weight. The rate is the fall, and is held through refills."""


class MeasuredColumn(Column):
    """A measured tag of a data file."""

    sd: ErrorSize | None = None
    """The standard deviation of one sample's error, if it is known."""
    max_rmsep: ErrorSize | None = None
    """The acceptance criterion. A larger root mean square error of prediction gives exit status 1."""


class DataTable(ReadOptions):
    """One data file, and what its tags mean. Each option of `read` is a key here too."""

    file: str
    """The file, relative to the case."""
    inputs: Annotated[dict[str, InputColumn], BeforeValidator(by_path)] = {}  # noqa: RUF012
    """The tag that drives each parameter. An input holds its last good value."""
    measured: Annotated[dict[str, MeasuredColumn], BeforeValidator(by_path)] = {}  # noqa: RUF012
    """The tag that measures each result."""
    since: Instant | None = None
    """Measurements before this time are left out."""
    until: Instant | None = None
    """Measurements after this time are left out."""
    validation: bool = False
    """Whether `estimate` keeps these measurements out of the fit, and tests the fitted model on them."""

    def check_parameters(self) -> Iterator[Problem]:
        yield from super().check_parameters()
        if not (self.inputs or self.measured):
            yield Problem("", "uses none of the file's tags; give inputs or measured")
        if self.since is not None and self.until is not None and self.since > self.until:
            yield Problem("until", "comes before since")


def _file_scale(series: "Series") -> Scale | None:
    with collect_problems([]):
        return scale(series.unit) if series.unit else None
    return None


def unit_warnings(series: "Series", column: Column) -> list[str]:
    if not series.unit or _file_scale(series):
        return []
    taken = quoted(column.unit) if column.unit else "a plain number"
    return [
        f"The file's unit for {quoted(column.tag)}, {quoted(series.unit)}, is not understood; it is taken as {taken}."
    ]


def resolve_unit(series: "Series", column: Column, like: str | None) -> Scale:
    if series.is_text:
        raise InputError(f"{quoted(column.tag)} holds text, but numbers are needed")
    in_file = _file_scale(series)
    if column.unit is None and in_file is None and like:
        raise InputError(
            f"the file gives {quoted(column.tag)} no unit that is understood; add one, such as unit = {quoted(like)}"
        )
    chosen = in_file or scale("") if column.unit is None else scale(column.unit)
    if in_file and not in_file.is_same_as(chosen):
        raise InputError(
            f"the unit {quoted(chosen.text)} conflicts with the file's {quoted(series.unit)} for {quoted(column.tag)}"
        )
    if like is not None and chosen.dimension != scale(like).dimension:
        raise InputError(f"the unit {quoted(chosen.text)} is {chosen.dimension}, but {scale(like).dimension} is needed")
    return chosen
