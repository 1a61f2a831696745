"""Continuous filtration and washing."""

from collections.abc import Iterator, Mapping
from typing import Annotated, ClassVar

from pyomo.core import Expression

from pharmaflow.errors import Problem, quoted
from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.functions import clipped, maximum, minimum
from pharmaflow.flowsheet.model.builder import Rule, UnitBuilder
from pharmaflow.flowsheet.streams import TEMPERATURE_FLOW, Stream, components_in, kind_of
from pharmaflow.flowsheet.unit import Reading, Unit
from pharmaflow.parameters import Fraction, Measure
from pharmaflow.quantities import Quantity
from pharmaflow.units.balances.size_tags import check_sizes, report_sizes, size_readings

TYPICAL_CAKE_SHARE = 0.1
"""The cake's rough share of the slurry's mass, for tolerances."""


class Filter(Unit):
    """A continuous filter that separates a slurry into a wet cake and a filtrate, such as W1 of Lakerveld 2013.

    Wash liquid displaces mother liquor from the cake. As mass flows:

        cake solids = (1 − solids_loss)·solids in
        liquor = min(cake solids·cake_moisture/(1 − cake_moisture), liquid in the slurry)
        displaced = min(wash liquid, wash_efficiency·liquor)
        cake = cake solids + (liquor − displaced) of mother liquor + displaced of wash liquid
        filtrate = slurry + wash − cake

    It holds nothing, as its residence time is short beside a vessel's, and nothing dissolves in the wash.

    >>> import pharmaflow as pf
    >>> washer = pf.Filter(cake_moisture="20 %", wash_efficiency="90 %")
    """

    type_name = "filter"
    inlets = ("inlet", "wash")
    outlets = ("cake", "filtrate")
    reports_sizes: ClassVar[bool] = True
    readings: ClassVar[Mapping[str, Reading]] = {
        "moisture": Reading("%", "The liquid's share of the cake, by mass", least=0, most=1),
        "washed": Reading("%", "The share of the cake's mother liquor that the wash displaces", least=0, most=1),
    }

    cake_moisture: Annotated[Quantity, Measure("%", least=0, below=1)]
    """The liquid's share of the cake, by mass."""
    wash_efficiency: Fraction | None = None
    """The share of the cake's mother liquor that is displaced, given at least that mass of wash."""
    solids_loss: Fraction = Quantity(0.0, "%")
    """The share of the solids, of every size, that passes into the filtrate."""

    def build(self, block: PyomoBlock, sheet: UnitBuilder) -> None:
        time, slurry, wash = sheet.time, sheet.inlet(), sheet.inlet("wash")

        def cake_solids(t: float) -> Expr:
            return (1 - self.solids_loss[t]) * (slurry.phase("solid", t) + wash.phase("solid", t))

        def pore_liquid(t: float) -> Expr:
            return maximum(cake_solids(t), 0.0) * self.cake_moisture[t] / (1 - self.cake_moisture[t])

        def efficiency(t: float) -> Expr:
            return 0.0 if self.wash_efficiency is None else self.wash_efficiency[t]

        block.liquor = Expression(
            time, rule=lambda _, t: minimum(pore_liquid(t), maximum(slurry.phase("liquid", t), 0.0))
        )
        block.displaced = Expression(
            time, rule=lambda _, t: clipped(wash.phase("liquid", t), 0.0, efficiency(t) * block.liquor[t])
        )

        @block.Expression(time)
        def liquor_kept(_: PyomoBlock, t: float) -> Expr:
            return (block.liquor[t] - block.displaced[t]) / maximum(slurry.phase("liquid", t), slurry.flow_floor)

        @block.Expression(time)
        def wash_kept(_: PyomoBlock, t: float) -> Expr:
            return block.displaced[t] / maximum(wash.phase("liquid", t), wash.flow_floor)

        def retained(stream: Stream, liquid_share: Expr, key: str, t: float) -> Expr:
            solid_share = 1 - self.solids_loss[t]
            if key == TEMPERATURE_FLOW:
                mass = liquid_share * stream.phase("liquid", t) + solid_share * stream.phase("solid", t)
                return stream.temperature(t) * mass
            return stream.get(key, t) * (liquid_share if kind_of(key) == "liquid" else solid_share)

        def cake(key: str, t: float) -> Expr:
            return retained(slurry, block.liquor_kept[t], key, t) + retained(wash, block.wash_kept[t], key, t)

        sheet.send(cake, "cake")
        sheet.send(lambda key, t: slurry.get(key, t) + wash.get(key, t) - cake(key, t), "filtrate")
        self._report(block, sheet, pore_liquid, efficiency)

    def _report(self, block: PyomoBlock, sheet: UnitBuilder, pore_liquid: Rule, efficiency: Rule) -> None:
        cake = sheet.outlet()
        sheet.report("moisture", lambda t: block.liquor[t] / maximum(cake.total(t), cake.flow_floor), where=cake.total)
        sheet.report(
            "washed", lambda t: block.displaced[t] / maximum(block.liquor[t], cake.flow_floor), where=cake.total
        )
        report_sizes(sheet, cake.keys, cake.get)
        tolerance = 1e-5 * sheet.flow_scale
        sheet.warn_unless(
            lambda t: pore_liquid(t) <= block.liquor[t] + tolerance,
            "the slurry is drier than cake_moisture, so no liquor drains",
        )
        sheet.warn_unless(
            lambda t: efficiency(t) * block.liquor[t] <= block.displaced[t] + tolerance,
            "there is too little wash to reach wash_efficiency",
        )

    def results(self, context: UnitContext) -> Mapping[str, Reading]:
        return {**self.readings, **size_readings(context.keys)}

    def shares(self) -> dict[str, float]:
        return {"cake": TYPICAL_CAKE_SHARE, "filtrate": 1 - TYPICAL_CAKE_SHARE}

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        yield from check_sizes(context)
        kinds, wash = set(map(kind_of, context.inlet_keys("inlet"))), context.inlet_keys("wash")
        advice = 'give a liquid\'s feeder, or its table in [components], phase = "liquid"'
        if "liquid" not in kinds:
            yield Problem("", f"no liquid reaches it; {advice}")
        elif "solid" not in kinds:
            yield Problem("", "no solid reaches it, so it would make no cake")
        if wash and "liquid" not in map(kind_of, wash):
            yield Problem("", f"its wash, {quoted(components_in(wash)[0])}, is fed as a solid; {advice}")
        if wash and self.wash_efficiency is None:
            yield Problem("wash_efficiency", "is missing; a wash is connected")
        if not wash and self.wash_efficiency:
            yield Problem(
                "wash_efficiency", f"no wash is connected; give a feeder to = {quoted(context.name + '.wash')}"
            )
