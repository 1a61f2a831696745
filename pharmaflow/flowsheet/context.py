"""A unit's place in a scenario: what reaches it, what changes it, and the tags that it gives."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING

from pharmaflow.errors import InputError, Problem, collect_problems
from pharmaflow.flowsheet.operating_state import IDLE
from pharmaflow.flowsheet.signals import Signal
from pharmaflow.flowsheet.streams import TEMPERATURE_FLOW, components_in
from pharmaflow.flowsheet.unit import MaterialSource, NominalRtd, Reading, TransportUnit, Unit

if TYPE_CHECKING:
    from pharmaflow.flowsheet.scenario import Scenario

LEAST_FLOW_SCALE = 1e-6


class UnitContext:
    def __init__(self, name: str, scenario: "Scenario") -> None:
        self.name, self.scenario = name, scenario
        self.unit: Unit = scenario.plant.units[name]
        self._declaring = False

    @property
    def inflow(self) -> float:
        """The nominal mass flow through the unit at the start."""
        return self.scenario.plant.flows[self.name]

    @property
    def throughput(self) -> float:
        """The sum of the feeders' rates at the start."""
        return sum(self.scenario.plant.feeds.values())

    @cached_property
    def running_flow(self) -> float:
        """The nominal mass flow through the unit while the line runs."""
        return self.scenario.operation.running_flow(self.name)

    @cached_property
    def flow_scale(self) -> float:
        """A typical flow that is never zero, for tolerances: that at the start, unless the unit is idle then."""
        if self.inflow < IDLE * self.running_flow:
            return self.running_flow
        if not self.throughput:
            return LEAST_FLOW_SCALE
        return max(self.inflow or self.throughput / 100, LEAST_FLOW_SCALE / 1000)

    def changes(self, key: str) -> bool:
        """Whether an event, a log or a controller changes one of the unit's parameters."""
        path = f"{self.name}.{key}"
        return path in self.scenario.inputs or path in self.scenario.drivers

    def is_driven(self, key: str) -> bool:
        return f"{self.name}.{key}" in self.scenario.drivers

    def inlet_keys(self, port: str) -> tuple[str, ...]:
        """The keys that can arrive at an inlet. Pulses count at the first."""
        links = [link for link in self.scenario.plant.arriving[self.name] if link.inlet == port]
        keys = [key for link in links for key in self.scenario.stream_keys[link.source, link.outlet]]
        return tuple(dict.fromkeys([*keys, *(self.pulsed_keys if port == self.unit.inlets[0] else ())]))

    def outlet_keys(self, port: str) -> tuple[str, ...]:
        return self.scenario.stream_keys[self.name, port]

    @cached_property
    def pulsed_keys(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(pulse.key for pulse in self.scenario.pulses if pulse.into == self.name))

    @cached_property
    def keys(self) -> tuple[str, ...]:
        """Every key that can enter or leave the unit."""
        keys = [key for port in self.unit.inlets for key in self.inlet_keys(port)]
        return tuple(dict.fromkeys(keys + [key for port in self.unit.destinations() for key in self.outlet_keys(port)]))

    @cached_property
    def nominal_rtd(self) -> NominalRtd | None:
        return self.unit.nominal_rtd(self) if isinstance(self.unit, TransportUnit) else None

    @cached_property
    def problems(self) -> list[Problem]:
        """The unit's mistakes that show only in the plant as a whole."""
        problems: list[Problem] = []
        with collect_problems(problems, self.scenario.plant.key(self.name)):
            if found := list(self.unit.check_in_plant(self)):
                raise InputError(found)
        return problems

    @cached_property
    def signals(self) -> Mapping[str, Signal]:
        return self.unit.signals(self)

    @cached_property
    def time_scale(self) -> float | None:
        return self.unit.time_scale(self)

    @cached_property
    def impulses(self) -> list[tuple[float, str, float]]:
        """The lumps that drop from a feeder's outlet: (time, key, mass)."""
        return self.unit.impulses(self) if isinstance(self.unit, MaterialSource) else []

    @cached_property
    def stream_tags(self) -> dict[str, str | None]:
        """The prefix of each stream's tags, and its outlet; None is the inlet."""
        ports = list(self.unit.destinations())
        if not (ports or self.unit.inlets):
            return {}
        return {"": self.unit.main_outlet()} | ({f"{port}.": port for port in ports} if len(ports) > 1 else {})

    @cached_property
    def readings(self) -> Mapping[str, Reading]:
        """The unit's results, by their names within the unit."""
        if self._declaring:
            raise InputError("measures itself, directly or through others", where=self.scenario.plant.key(self.name))
        found: dict[str, Reading] = {}
        for prefix, port in self.stream_tags.items():
            keys = self.outlet_keys(port) if port else self.inlet_keys(self.unit.inlets[0])
            found[f"{prefix}flow"] = Reading("kg/h", "Mass flow", default=not prefix, least=0)
            shown = not prefix and bool(self.unit.inlets)
            for component in components_in(keys):
                found[f"{prefix}fraction.{component}"] = Reading("%", "Mass fraction", shown, least=0, most=1)
            if TEMPERATURE_FLOW in keys:
                found[f"{prefix}temperature"] = Reading("°C", "Temperature")
        if self.unit.has_holdup or (self.stream_tags and self.nominal_rtd):
            found["holdup"] = Reading("kg", "Mass inside", default=bool(self.unit.inlets), least=0)
        self._declaring = True
        try:
            return found | dict(self.unit.results(self))
        finally:
            self._declaring = False
