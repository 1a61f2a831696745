"""What the flowsheet says of the process between a feeder and a measurement: its steady state and its dynamics."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from pharmaflow.errors import InputError, quoted
from pharmaflow.flowsheet.aliases import Expr
from pharmaflow.flowsheet.functions import maximum
from pharmaflow.flowsheet.lookup import along
from pharmaflow.flowsheet.plant import Plant, reachable
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.rtd.base import RTD
from pharmaflow.rtd.flow_paths import FlowPath, reduce_flow_graph
from pharmaflow.rtd.in_series import series
from pharmaflow.rtd.plug import Plug
from pharmaflow.units.balances.feeder_base import FeederBase
from pharmaflow.units.balances.rtd_unit import RtdUnit
from pharmaflow.units.sensor import Sensor
from pharmaflow.units.splitter import Splitter
from pharmaflow.units.tables.composition import resolve_shares
from pharmaflow.units.tablet_press import TabletPress
from pharmaflow.units.volumetric_feeder import Profile, VolumetricFeeder

PASSIVE = ("splitter", "diverter", "sink", "tablet-press")
"""With the plain RTD units, the types that treat all components alike."""


class Instrument(NamedTuple):
    """All the sensors between a tag and its reader, as one: reading = gain·tag + bias, `dead_time` late."""

    tag: str
    gain: float = 1.0
    bias: float = 0.0
    dead_time: float = 0.0
    period: float | None = None


def find_instrument(scenario: Scenario, tag: str) -> Instrument:
    """Follow a tag back through any sensors to what they measure."""
    chain = Instrument(tag)
    for _ in scenario.contexts:
        name, _, key = chain.tag.partition(".")
        if key != "value" or not isinstance(sensor := scenario.plant.units.get(name), Sensor):
            break
        chain = Instrument(
            tag=sensor.measure,
            gain=chain.gain * sensor.gain,
            bias=chain.bias + chain.gain * (sensor.bias or 0.0),
            dead_time=chain.dead_time + sensor.dead_time,
            period=chain.period or sensor.sample_time,
        )
    return chain


def find_profile(scenario: Scenario, path: str) -> Profile | None:
    """The feeder's profile, if `path` is a volumetric feeder's drive."""
    name, _, key = path.partition(".")
    unit = scenario.plant.units.get(name)
    return unit.profile if isinstance(unit, VolumetricFeeder) and key == "drive" else None


class SteadyStateMap(NamedTuple):
    """At steady state, reading = (a + b·rate)/(c + d·rate) for the manipulated feeder's rate.

    For a fraction, that is the component's flow over the total flow. For a flow, the divisor is 1.
    """

    a: Expr
    b: Expr
    c: Expr
    d: Expr

    @property
    def determinant(self) -> Expr:
        """Positive if the reading rises with the rate."""
        return self.b * self.c - self.a * self.d

    def rate_for(self, reading: Expr) -> Expr:
        """The rate that gives a reading. It is zero or vast for a reading that cannot be reached."""
        sign = self.determinant / abs(self.determinant)
        return maximum(sign * (self.c * reading - self.a), 0.0) / maximum(sign * (self.b - self.d * reading), 1e-12)

    def slope(self, rate: float) -> float:
        return float(self.determinant / (self.c + self.d * rate) ** 2)

    def as_constants(self) -> Mapping[str, float]:
        """The coefficients for a controller's `derived`, which `from_constants` gives back inside `build`."""
        return {f"blend_{name}": value for name, value in self._asdict().items()}

    @classmethod
    def from_constants(cls, derived: Mapping[str, Expr]) -> "SteadyStateMap":
        return cls(*(derived[f"blend_{name}"] for name in cls._fields))


@dataclass(frozen=True)
class Process:
    """What a controller acts on, from a feeder's setting to a reading."""

    steady_state: SteadyStateMap
    rtd: RTD
    """From the feeder to the reading, with the sensor's dead time."""
    profile: Profile | None

    def setting_for(self, reading: float) -> float:
        rate = self.steady_state.rate_for(float(reading))
        return float(along(self.profile.inverse, rate) if self.profile else rate)

    def gain(self, setpoint: float, *, per_rate: bool = False) -> float:
        """The steady change of the reading for a change of the setting, or of the feeder's rate, at the setpoint."""
        rate = self.steady_state.rate_for(float(setpoint))
        slope = self.profile.slope(self.setting_for(setpoint)) if self.profile and not per_rate else 1.0
        if not slope or rate > 1e6 * self.steady_state.c:
            raise InputError("the feeder cannot reach the setpoint, so the process has no gain there")
        return self.steady_state.slope(rate) * slope


def derive_process(scenario: Scenario, path: str, tag: str) -> Process:
    """The process from the parameter `path` to `tag`, at the feeders' rates as the case gives them.

    If the flowsheet cannot say, the error gives the reason.
    """
    (feeder, _, key), plant, sensors = path.partition("."), scenario.plant, find_instrument(scenario, tag)
    if not (isinstance(plant.units[feeder], FeederBase) and key in ("rate", "drive")):
        raise InputError(f"{quoted(path)} is not a feeder's rate or drive")
    measured = _parse_measured_tag(plant, sensors)
    ways = _find_ways(scenario, measured.unit_name)
    if feeder not in ways:
        raise InputError(f"nothing from {quoted(feeder)} reaches {quoted(measured.unit_name)}")
    arriving_fraction, rtd = ways.pop(feeder)
    other_flows = {source: fraction * plant.feeds[source] for source, (fraction, _) in ways.items()}
    a, b, c, d = _mixing_balance(plant, measured, feeder, arriving_fraction, other_flows)
    steady_state = SteadyStateMap(measured.gain * a + sensors.bias * c, measured.gain * b + sensors.bias * d, c, d)
    if abs(steady_state.determinant) <= 1e-9 * abs(steady_state.b * steady_state.c):
        raise InputError(f"{quoted(path)} has no lasting effect on {quoted(tag)} at the starting rates")
    if sensors.dead_time:
        rtd = series(rtd, Plug(sensors.dead_time))
    return Process(steady_state, rtd, find_profile(scenario, path))


class _MeasuredTag(NamedTuple):
    """A component's fraction at a unit, or else the flow from one of its ports."""

    unit_name: str
    component: str
    port: str
    gain: float
    """The reading for each unit of that fraction or flow."""


def _parse_measured_tag(plant: Plant, sensors: Instrument) -> _MeasuredTag:
    name, _, key = sensors.tag.partition(".")
    unit = plant.units.get(name)
    if isinstance(unit, TabletPress) and key == "potency":
        if unit.tablet_mass is None:
            raise InputError(f"the tablet's mass at {quoted(name)} follows the blend")
        return _MeasuredTag(name, unit.component, "", sensors.gain * unit.tablet_mass / unit.label_claim)
    stream, _, component = key.partition("fraction.")
    if unit is None or not (component or key.rpartition(".")[2] == "flow"):
        raise InputError(f"{quoted(sensors.tag)} is not a flow, a fraction or a potency")
    return _MeasuredTag(name, component, stream.removesuffix("flow").rstrip("."), sensors.gain)


def _mixing_balance(
    plant: Plant, measured: _MeasuredTag, feeder: str, arriving_fraction: float, other_flows: Mapping[str, float]
) -> SteadyStateMap:
    """The true fraction or flow, where `arriving_fraction` of the feeder's rate meets the other feeders' flows."""
    other_flow = sum(other_flows.values())
    if component := measured.component:
        from_others = sum(flow * _mass_fraction(plant, source, component) for source, flow in other_flows.items())
        from_feeder = arriving_fraction * _mass_fraction(plant, feeder, component)
        return SteadyStateMap(from_others, from_feeder, other_flow, arriving_fraction)
    unit = plant.units[measured.unit_name]
    port = measured.port or unit.main_outlet()
    split = unit.shares().get(port, 0.0) if port else 1.0
    return SteadyStateMap(split * other_flow, split * arriving_fraction, 1.0, 0.0)


def _mass_fraction(plant: Plant, name: str, component: str) -> float:
    """The fraction of a component in what a feeder delivers."""
    feeder = plant.units[name]
    assert isinstance(feeder, FeederBase)
    composition = resolve_shares(feeder.composition) if feeder.composition else {feeder.component: 1.0}
    return float(composition.get(component, 0.0))


def _find_ways(scenario: Scenario, name: str) -> dict[str, FlowPath]:
    """From each feeder that reaches a unit to its outlet. A change of rate does not pass a feeder's own hopper."""
    links = scenario.plant.running_links
    streams = [(link.source, link.target, fraction) for link, fraction in links.items() if link.target]
    upstream = reachable([name], [(target, source) for source, target, _ in streams])
    rtds: dict[str, RTD] = {}
    for other, context in scenario.contexts.items():
        unit = context.unit
        if other not in upstream:
            continue
        if not (isinstance(unit, FeederBase) or type(unit).build is RtdUnit.build or unit.type_name in PASSIVE):
            raise InputError(f"{quoted(other)} is a {unit.type_name}, not a plain residence time distribution")
        if isinstance(unit, Splitter) and unit.by_component:
            raise InputError(f"{quoted(other)} divides each component by its own shares")
        rtds[other] = context.nominal_rtd.rtd if context.nominal_rtd and unit.inlets else series()
    upstream_streams = [(source, target, fraction) for source, target, fraction in streams if target in upstream]
    ways = {
        feeder: reduce_flow_graph(rtds, upstream_streams, feeder, name)
        for feeder in scenario.plant.feeds
        if feeder in rtds
    }
    return {feeder: found for feeder, found in ways.items() if found}
