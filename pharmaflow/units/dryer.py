"""The continuous dryer."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar

import numpy as np

from pharmaflow.errors import Problem, quoted, suggest
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.functions import maximum
from pharmaflow.flowsheet.model.builder import KeyRule, UnitBuilder
from pharmaflow.flowsheet.streams import component_of, components_in, key_of, kind_of, mass_keys
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import NominalRtd, Reading, Review, TransportUnit
from pharmaflow.parameters import Measure, PositiveTime
from pharmaflow.quantities import Quantity, show
from pharmaflow.rtd.tanks import Tanks
from pharmaflow.units.balances.zones import Count, add_zones

USUAL_VAPOUR = 0.2
"""Of the wet cake's mass: a rough share, for tolerances."""
Moisture = Annotated[Quantity, Measure("%", least=0, below=1)]


class Dryer(TransportUnit):
    """Wet solid passes through `n` stirred zones. In each, the solvent above the equilibrium moisture evaporates at
    the rate (solvent − equilibrium)/drying_time.

    Whatever is dissolved stays with the solid. What leaves carries no temperature and no crystal sizes.
    """

    type_name = "dryer"
    outlets = ("outlet", "vapour")
    has_holdup = True
    convolvable = False
    readings: ClassVar[Mapping[str, Reading]] = {
        "moisture": Reading("%", "Loss on drying: the solvents' share of the product, by mass", True, 0, 1)
    }

    solvents: tuple[str, ...]
    """The liquids that evaporate."""
    residence_time: PositiveTime
    """The solid's mean residence time."""
    n: Count = Quantity(3.0)
    """The number of zones: 1 for a mixed bed, and more for a belt or a screw."""
    drying_time: PositiveTime
    """The time constant of the falling-rate period."""
    equilibrium_moisture: Moisture = Quantity(0.0, "%")
    """The moisture that no length of drying removes."""
    max_moisture: Moisture | None = None
    """A wetter product is a warning."""

    def _dried(self, key: str) -> str:
        """The key under which something that arrives is held."""
        name = component_of(key)
        return key_of(name, "liquid" if name in self.solvents else "solid")

    def build(self, block: Any, sheet: UnitBuilder) -> None:
        inlet, outlet, wet = sheet.inlet(), sheet.outlet(), sheet.outlet("vapour").keys

        def inflow(key: str, t: float) -> Any:
            return inlet.component(component_of(key), t)

        def evaporation(masses: Mapping[str, Any], t: float) -> dict[str, Any]:
            solvent, solid = (sum(m for key, m in masses.items() if (key in wet) == side) for side in (True, False))
            bound = maximum(solid, 0.0) * self.equilibrium_moisture[t] / (1 - self.equilibrium_moisture[t])
            free = 1 - bound / maximum(solvent, bound + outlet.flow_floor)
            return {key: -free * masses[key] / self.drying_time[t] for key in wet}

        def moisture(t: float) -> Any:
            return outlet.phase("liquid", t) / maximum(outlet.total(t), outlet.flow_floor)

        def zone_rules(zone: int) -> tuple[KeyRule, KeyRule]:
            return lambda key, t: block.mass[key, zone, t], lambda key, t: -block.zone_made[key, zone, t]

        sheet.declared.zones = [zone_rules(zone) for zone in range(sheet.structure)]
        add_zones(block, sheet, inflow, lambda t: 1 / self.residence_time[t], evaporation)
        sheet.takes_pulses(lambda key: [(block.mass[self._dried(key), 0, sheet.now], 1.0)])
        sheet.send(lambda key, t: block.outflow[key, t])
        sheet.send(lambda key, t: -block.made[key, t], "vapour")
        sheet.report("moisture", moisture, where=outlet.total)
        if (most := self.max_moisture) is not None:
            sheet.warn_unless(
                lambda t: outlet.phase("liquid", t) <= most[t] * outlet.total(t) + 1e-7 * sheet.flow_scale,
                "the product is wetter than max_moisture",
            )

    def carries(self, port: str, arriving: tuple[str, ...], site: UnitContext) -> tuple[str, ...]:
        keys = map(self._dried, mass_keys(arriving))
        return tuple(key for key in keys if port == "outlet" or kind_of(key) == "liquid")

    def shares(self) -> dict[str, float]:
        return {"outlet": 1 - USUAL_VAPOUR, "vapour": USUAL_VAPOUR}

    def nominal_rtd(self, context: UnitContext) -> NominalRtd:
        return NominalRtd(Tanks(float(self.residence_time), float(self.n)))

    def structure(self, context: UnitContext) -> int:
        return int(self.n)

    def check_parameters(self) -> Iterator[Problem]:
        if not self.solvents:
            yield Problem("solvents", "names nothing to evaporate")

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        present = components_in(context.inlet_keys("inlet"))
        for name in self.solvents:
            if name not in present:
                yield Problem("solvents", f"{quoted(name)} does not reach the dryer{suggest(name, present)}")
        if set(present) <= set(self.solvents):
            yield Problem("solvents", "names all that arrives, which leaves nothing to dry")

    def review(self, trajectory: Trajectory, context: UnitContext) -> Review:
        moisture = trajectory[f"{context.name}.moisture"]
        if np.isnan(moisture).all():
            return Review()
        span = " to ".join(dict.fromkeys(show(end(moisture), "%", 3) for end in (np.nanmin, np.nanmax)))
        return Review(findings=(f"{context.name} dries the product to a moisture of {span}.",))
