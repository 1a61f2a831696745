"""`[trace]`: where lots are followed to, and how the product is cut into batches."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from pydantic import PlainValidator

from pharmaflow.errors import InputError, Problem, quoted, suggest
from pharmaflow.flowsheet.plant import Plant
from pharmaflow.parameters import Measure, Parameters, for_pydantic
from pharmaflow.quantities import Quantity, scale

if TYPE_CHECKING:
    from pharmaflow.case.validation import ValidatedCase

BY_LOT = "lot"
_Bound = Annotated[Quantity, Measure("%", least=1e-6, most=1 - 1e-6)]


class InputBatches(NamedTuple):
    """Each batch is what is made from this mass of the material of some feeders, or of all."""

    mass: Quantity
    feeders: tuple[str, ...] | None


class _InputBatchesTable(Parameters):
    input: Annotated[Quantity, Measure("kg", above=0)]
    of: tuple[str, ...] | None = None


def _read_batches(given: object) -> str | Quantity | InputBatches:
    if isinstance(given, Mapping):
        try:
            table = _InputBatchesTable.read(
                {**given, "of": [given["of"]]} if isinstance(given.get("of"), str) else given
            )
        except InputError as error:
            raise for_pydantic(error) from None
        return InputBatches(table.input, table.of)
    if given == BY_LOT:
        return BY_LOT
    try:
        size = Measure(None, above=0).read(given)
    except InputError:
        size = None
    if size is None or size.dimension not in (scale("s").dimension, scale("kg").dimension):
        forms = '"lot", a time such as "15 min", a mass such as "50 kg" or { input = "50 kg" }'
        cause = f"expected {forms}, not {quoted(given)}"
        raise for_pydantic(InputError(cause))
    return size


class TraceTable(Parameters):
    """Where lots are followed to, and how the product is cut into batches."""

    at: str | None = None
    """The unit whose outflow is the product. By default, the last."""
    bounds: tuple[_Bound, _Bound] = (Quantity(0.005, "%"), Quantity(0.995, "%"))
    """A transition lasts while the new lot's share of its component is between these."""
    batches: Annotated[Any, PlainValidator(_read_batches)] = BY_LOT
    """What ends a batch: "lot" for each lot change, a time such as "15 min", a mass of product such as "50 kg", or a
    mass of raw material such as `{ input = "5 kg", of = ["api"] }`, where `of` is by default all the feeders."""
    set_apart: bool = True
    """Whether transition material is kept out of the batches."""
    feeders: tuple[str, ...] | None = None
    """The feeders whose lot changes end batches and are set apart. By default, all."""

    def check_parameters(self) -> Iterator[Problem]:
        if self.bounds[0] >= self.bounds[1]:
            yield Problem("bounds", "must give the lower share first")

    def place(self, plant: Plant) -> str:
        """Return the unit at which lots are traced."""
        return self.at or next(iter(plant.products), None) or next(iter(plant.units))


TABLE = TraceTable


def read(table: object, case: "ValidatedCase") -> TraceTable:
    spec, plant = TraceTable.read(table), case.scenario.plant
    places = [name for name, unit in plant.units.items() if unit.inlets or unit.outlets]
    if spec.at is not None and spec.at not in places:
        raise InputError(f"no unit {quoted(spec.at)}{suggest(spec.at, places)}", where="at")
    upstream = plant.upstream_of(spec.place(plant))
    feeders = [name for name in places if name in upstream and not plant.units[name].inlets]
    named = {"feeders": spec.feeders, "batches.of": getattr(spec.batches, "feeders", None)}
    if problems := [
        Problem(key, f"no feeder {quoted(name)} reaches {quoted(spec.place(plant))}{suggest(name, feeders)}")
        for key, names in named.items()
        for name in names or ()
        if name not in feeders
    ]:
        raise InputError(problems)
    return spec
