"""The twin-screw granulator. Its distribution's parameters are in balances/rtd_unit.py."""

from collections.abc import Iterator, Mapping
from typing import ClassVar

from pyomo.core import Expression

from pharmaflow.errors import Problem
from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.functions import maximum
from pharmaflow.flowsheet.model.builder import UnitBuilder
from pharmaflow.flowsheet.streams import Stream
from pharmaflow.flowsheet.unit import Reading
from pharmaflow.units.balances.rtd_unit import RtdUnit


class Granulator(RtdUnit):
    """A continuous wet granulator: powder and liquid pass together through the blender's balance.

        outflow = E ∗ (powder + liquid)
        liquid_to_solid = the mass flow at the inlet `liquid` / the mass flow at the main inlet

    The sizes of the granules are not modelled.

    >>> import pharmaflow as pf
    >>> line = pf.Flowsheet().add("powder", pf.Feeder(component="blend", rate="20 kg/h"), to="screw")
    >>> line = line.add("pump", pf.Feeder(component="water", phase="liquid", rate="3 kg/h"), to="screw.liquid")
    >>> line = line.add("screw", pf.Granulator(rtd={"mean": "8 s", "n": 3}))
    >>> print(line.run("10 s", outputs={"screw.liquid_to_solid": "%"}).table.iloc[-1, -1].round(1))
    15.0
    """

    type_name = "granulator"
    inlets = ("inlet", "liquid")
    readings: ClassVar[Mapping[str, Reading]] = {
        **RtdUnit.readings,
        "liquid_to_solid": Reading("%", "The liquid's mass flow over the powder's, as they enter", True, least=0),
    }

    def add_feed(self, block: PyomoBlock, sheet: UnitBuilder) -> Stream:
        powder, liquid = sheet.inlet(), sheet.inlet("liquid")
        keys = tuple(dict.fromkeys([*powder.keys, *liquid.keys]))
        block.feed = Expression(keys, sheet.time, rule=lambda _, key, t: powder.get(key, t) + liquid.get(key, t))

        def liquid_to_solid(t: float) -> Expr:
            return liquid.total(t) / maximum(powder.total(t), powder.flow_floor)

        sheet.report("liquid_to_solid", liquid_to_solid, where=powder.total)
        return Stream(keys, block.feed, powder.flow_floor)

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        if not context.inlet_keys("liquid"):
            yield Problem("", f'nothing is fed to its inlet "liquid"; give a feeder to = "{context.name}.liquid"')
        yield from super().check_in_plant(context)
