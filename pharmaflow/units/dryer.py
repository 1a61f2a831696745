"""The continuous dryer. The balances of its zones are in balances/zones.py."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import ClassVar

import numpy as np

from pharmaflow.errors import Problem
from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.model.builder import UnitBuilder
from pharmaflow.flowsheet.sizes import size_keys
from pharmaflow.flowsheet.streams import TEMPERATURE_FLOW, mass_keys
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import NominalRtd, Reading, Review, TransportUnit
from pharmaflow.parameters import PositiveTime
from pharmaflow.quantities import Quantity, show
from pharmaflow.rtd.tanks import Tanks
from pharmaflow.units.balances import drying
from pharmaflow.units.balances.size_tags import report_sizes, size_readings
from pharmaflow.units.balances.zones import ZoneCount, Zones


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
    readings: ClassVar[Mapping[str, Reading]] = drying.READINGS

    solvents: tuple[str, ...]
    """The liquids that evaporate."""
    residence_time: PositiveTime
    """The solid's mean residence time."""
    n: ZoneCount = Quantity(3.0)
    """The number of zones: 1 for a mixed bed, and more for a belt or a screw."""
    drying_time: PositiveTime
    """The time constant of the falling-rate period."""
    equilibrium_moisture: drying.Moisture = Quantity(0.0, "%")
    """The moisture that no length of drying removes."""
    max_moisture: drying.Moisture | None = None
    """A wetter product is a warning."""

    def build(self, block: PyomoBlock, sheet: UnitBuilder) -> None:
        inlet, outlet = sheet.inlet(), sheet.outlet()
        keys = tuple(dict.fromkeys([*outlet.keys, *size_keys(inlet.keys)]))
        solvent_keys = mass_keys(sheet.outlet("vapour").keys)
        zones = Zones(block, sheet, keys, sheet.structure, lambda t: 1 / self.residence_time[t])

        @block.Expression(zones.indices, sheet.time)
        def drying_rate(_: PyomoBlock, zone: int, t: float) -> Expr:
            return drying.free_share(sheet, zones.contents(zone, t), self.equilibrium_moisture[t]) / self.drying_time[t]

        def evaporation(key: str, zone: int, t: float) -> Expr:
            if key == TEMPERATURE_FLOW:
                return zones.temperature(zone, t) * sum(evaporation(solvent, zone, t) for solvent in solvent_keys)
            return block.drying_rate[zone, t] * block.mass[key, zone, t] if key in solvent_keys else 0.0

        zones.add_balances(partial(drying.inflow, sheet), lambda key, zone, t: -evaporation(key, zone, t))
        sheet.takes_pulses(lambda key: zones.pulse_targets(drying.held_key(key, self.solvents)))
        sheet.send(lambda key, t: block.outflow[key, t])
        sheet.send(lambda key, t: -block.made[key, t], "vapour")
        drying.report_moisture(sheet, self.max_moisture)
        report_sizes(sheet, keys, lambda key, t: block.outflow[key, t])

    def carries(self, port: str, arriving: tuple[str, ...], site: UnitContext) -> tuple[str, ...]:
        return drying.keys_leaving(site, port, arriving, self.solvents)

    def results(self, context: UnitContext) -> Mapping[str, Reading]:
        return {**self.readings, **size_readings(context.keys)}

    def shares(self) -> dict[str, float]:
        return dict(drying.TYPICAL_SHARES)

    def nominal_rtd(self, context: UnitContext) -> NominalRtd:
        return NominalRtd(Tanks(float(self.residence_time), float(self.n)))

    def structure(self, context: UnitContext) -> int:
        return int(self.n)

    def check_parameters(self) -> Iterator[Problem]:
        if not self.solvents:
            yield Problem("solvents", "names nothing to evaporate")

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        return drying.check_solvents(context, self.solvents)

    def review(self, trajectory: Trajectory, context: UnitContext) -> Review:
        moisture = trajectory[f"{context.name}.moisture"]
        if np.isnan(moisture).all():
            return Review()
        span = " to ".join(dict.fromkeys(show(end(moisture), "%", 3) for end in (np.nanmin, np.nanmax)))
        return Review(findings=(f"{context.name} dries the product to a moisture of {span}.",))
