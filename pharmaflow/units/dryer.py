"""The continuous dryer. The balances of its zones are in balances/zones.py."""

from collections.abc import Iterator, Mapping
from typing import Annotated, ClassVar

import numpy as np

from pharmaflow.errors import Problem, quoted, suggest
from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.functions import maximum
from pharmaflow.flowsheet.model.builder import UnitBuilder
from pharmaflow.flowsheet.sizes import size_keys
from pharmaflow.flowsheet.streams import TEMPERATURE_FLOW, component_of, components_in, key_of, kind_of, mass_keys
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import NominalRtd, Reading, Review, TransportUnit
from pharmaflow.parameters import Measure, PositiveTime
from pharmaflow.quantities import Quantity, show
from pharmaflow.rtd.tanks import Tanks
from pharmaflow.units.balances.zones import ZoneCount, Zones
from pharmaflow.units.crystallisation.size_tags import check_sizes, is_read_downstream, report_sizes, size_readings

TYPICAL_VAPOUR_SHARE = 0.2
"""The vapour's rough share of the wet cake's mass, for tolerances."""
LEAST_CRYSTAL_SHARE = 1e-3
"""Where crystals are less than this share of a component, the rest of it does not all take their sizes."""
Moisture = Annotated[Quantity, Measure("%", least=0, below=1)]


class Dryer(TransportUnit):
    """A dryer in the falling-rate period, as `n` CSTRs in series.

    With sᵢ the mass of solvent in zone i, τ the `residence_time` and w the `equilibrium_moisture`:

        dsᵢ/dt = (n/τ)·(sᵢ₋₁ − sᵢ) − evaporationᵢ
        evaporationᵢ = max(sᵢ − solidᵢ·w/(1 − w), 0)/drying_time

    Whatever is dissolved stays with the solid. The crystals keep their sizes. There is no energy balance, so what
    leaves has the temperature at which it came.

    >>> import pharmaflow as pf
    >>> dryer = pf.Dryer(solvents=["water"], residence_time="30 min", drying_time="5 min", equilibrium_moisture="1 %")
    """

    type_name = "dryer"
    outlets = ("outlet", "vapour")
    has_holdup = True
    convolvable = False
    reports_sizes: ClassVar[bool] = True
    readings: ClassVar[Mapping[str, Reading]] = {
        "moisture": Reading("%", "Loss on drying: the solvents' share of the product, by mass", True, 0, 1)
    }

    solvents: tuple[str, ...]
    """The liquids that evaporate."""
    residence_time: PositiveTime
    """The solid's mean residence time."""
    n: ZoneCount = Quantity(3.0)
    """The number of zones: 1 for a mixed bed, and more for a belt or a screw."""
    drying_time: PositiveTime
    """The time constant of the falling-rate period."""
    equilibrium_moisture: Moisture = Quantity(0.0, "%")
    """The moisture that no length of drying removes."""
    max_moisture: Moisture | None = None
    """A wetter product is a warning."""

    def build(self, block: PyomoBlock, sheet: UnitBuilder) -> None:
        inlet, outlet = sheet.inlet(), sheet.outlet()
        keys = tuple(dict.fromkeys([*outlet.keys, *size_keys(inlet.keys)]))
        solvent_keys = mass_keys(sheet.outlet("vapour").keys)
        zones = Zones(block, sheet, keys, sheet.structure, lambda t: 1 / self.residence_time[t])

        def inflow(key: str, t: float) -> Expr:
            name = component_of(key)
            if not size_keys([key]):
                return inlet.component(name, t) if name else inlet.get(key, t)
            # What was dissolved dries among the crystals, and is taken to have their sizes.
            crystals, total = inlet.get(key_of(name, "solid"), t), inlet.component(name, t)
            return inlet.get(key, t) * total / maximum(crystals, LEAST_CRYSTAL_SHARE * total + inlet.flow_floor)

        @block.Expression(zones.indices, sheet.time)
        def drying_rate(_: PyomoBlock, zone: int, t: float) -> Expr:
            solvent = sum(block.mass[key, zone, t] for key in solvent_keys)
            solid = sum(block.mass[key, zone, t] for key in mass_keys(keys) if key not in solvent_keys)
            bound_solvent = maximum(solid, 0.0) * self.equilibrium_moisture[t] / (1 - self.equilibrium_moisture[t])
            free_share = 1 - bound_solvent / maximum(solvent, bound_solvent + outlet.flow_floor)
            return free_share / self.drying_time[t]

        def evaporation(key: str, zone: int, t: float) -> Expr:
            if key == TEMPERATURE_FLOW:
                return zones.temperature(zone, t) * sum(evaporation(solvent, zone, t) for solvent in solvent_keys)
            return block.drying_rate[zone, t] * block.mass[key, zone, t] if key in solvent_keys else 0.0

        def moisture(t: float) -> Expr:
            return outlet.phase("liquid", t) / maximum(outlet.total(t), outlet.flow_floor)

        zones.add_balances(inflow, lambda key, zone, t: -evaporation(key, zone, t))
        sheet.takes_pulses(lambda key: zones.pulse_targets(self._held_key(key)))
        sheet.send(lambda key, t: block.outflow[key, t])
        sheet.send(lambda key, t: -block.made[key, t], "vapour")
        sheet.report("moisture", moisture, where=outlet.total)
        report_sizes(sheet, keys, lambda key, t: block.outflow[key, t])
        if (limit := self.max_moisture) is not None:
            sheet.warn_unless(
                lambda t: outlet.phase("liquid", t) <= limit[t] * outlet.total(t) + 1e-7 * sheet.flow_scale,
                "the product is wetter than max_moisture",
            )

    def _held_key(self, key: str) -> str:
        """The key under which something that arrives is held."""
        name = component_of(key)
        return key_of(name, "liquid" if name in self.solvents else "solid")

    def carries(self, port: str, arriving: tuple[str, ...], site: UnitContext) -> tuple[str, ...]:
        masses = tuple(map(self._held_key, mass_keys(arriving)))
        others = [key for key in arriving if not mass_keys([key])] if is_read_downstream(site) else []
        if port == "outlet":
            return (*masses, *others)
        return tuple(key for key in (*masses, *others) if kind_of(key) == "liquid" or key == TEMPERATURE_FLOW)

    def results(self, context: UnitContext) -> Mapping[str, Reading]:
        return {**self.readings, **size_readings(context.keys)}

    def shares(self) -> dict[str, float]:
        return {"outlet": 1 - TYPICAL_VAPOUR_SHARE, "vapour": TYPICAL_VAPOUR_SHARE}

    def nominal_rtd(self, context: UnitContext) -> NominalRtd:
        return NominalRtd(Tanks(float(self.residence_time), float(self.n)))

    def structure(self, context: UnitContext) -> int:
        return int(self.n)

    def check_parameters(self) -> Iterator[Problem]:
        if not self.solvents:
            yield Problem("solvents", "names nothing to evaporate")

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        yield from check_sizes(context)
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
