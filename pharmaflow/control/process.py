"""What the flowsheet says of the process between a feeder and a measurement: its steady law and its dynamics."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from pharmaflow.errors import InputError, quoted
from pharmaflow.flowsheet.functions import maximum
from pharmaflow.flowsheet.lookup import along
from pharmaflow.flowsheet.plant import reachable
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.rtd.base import RTD
from pharmaflow.rtd.flow_paths import Way, way
from pharmaflow.rtd.in_series import series
from pharmaflow.rtd.plug import Plug
from pharmaflow.units.balances.rtd_unit import RtdUnit
from pharmaflow.units.feeder import FeederBase
from pharmaflow.units.sensor import Sensor
from pharmaflow.units.tables.composition import resolved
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


def instrument(scenario: Scenario, tag: str) -> Instrument:
    found = Instrument(tag)
    for _ in scenario.contexts:
        name, _, key = found.tag.partition(".")
        if key != "value" or not isinstance(sensor := scenario.plant.units.get(name), Sensor):
            break
        bias, dead_time = found.bias + found.gain * (sensor.bias or 0.0), found.dead_time + sensor.dead_time
        found = Instrument(
            sensor.measure, found.gain * sensor.gain, bias, dead_time, found.period or sensor.sample_time
        )
    return found


def profile_of(scenario: Scenario, path: str) -> Profile | None:
    """The feeder's profile, if `path` is a volumetric feeder's drive."""
    name, _, key = path.partition(".")
    unit = scenario.plant.units.get(name)
    return unit.profile if isinstance(unit, VolumetricFeeder) and key == "drive" else None


class Blend(NamedTuple):
    """At steady state, reading = (a + b·rate)/(c + d·rate) for the manipulated feeder's rate."""

    a: Any
    b: Any
    c: Any
    d: Any

    def rate_for(self, reading: Any) -> Any:
        """The rate that gives a reading: none or a vast one, for a reading that cannot be reached."""
        sign = (self.b * self.c - self.a * self.d) / abs(self.b * self.c - self.a * self.d)
        return maximum(sign * (self.c * reading - self.a), 0.0) / maximum(sign * (self.b - self.d * reading), 1e-12)

    def slope(self, rate: float) -> float:
        return float((self.b * self.c - self.a * self.d) / (self.c + self.d * rate) ** 2)

    def constants(self) -> Mapping[str, float]:
        return {f"blend_{name}": value for name, value in self._asdict().items()}


@dataclass(frozen=True)
class Process:
    blend: Blend
    rtd: RTD
    """From the feeder to the reading, with the sensor's dead time."""
    profile: Profile | None

    def setting_for(self, reading: float) -> float:
        rate = self.blend.rate_for(float(reading))
        return float(along(self.profile.inverse, rate) if self.profile else rate)

    def gain(self, setpoint: float, *, per_rate: bool = False) -> float:
        """The steady change of the reading for a change of the setting, or of the feeder's rate, at the setpoint."""
        rate = self.blend.rate_for(float(setpoint))
        slope = self.profile.slope(self.setting_for(setpoint)) if self.profile and not per_rate else 1.0
        if not slope or rate > 1e6 * self.blend.c:
            raise InputError("the feeder cannot reach the setpoint, so the process has no gain there")
        return self.blend.slope(rate) * slope


def _ways(scenario: Scenario, name: str) -> dict[str, Way]:
    """From each feeder that reaches a unit to its outlet. A change of rate does not pass a feeder's own hopper."""
    streams = [(k.source, k.target, share) for k, share in scenario.plant.running_links.items() if k.target]
    upstream = reachable([name], [(target, source) for source, target, _ in streams])
    rtds: dict[str, RTD] = {}
    for other, context in scenario.contexts.items():
        unit = context.unit
        if other not in upstream:
            continue
        if not (isinstance(unit, FeederBase) or type(unit).build is RtdUnit.build or unit.type_name in PASSIVE):
            raise InputError(f"{quoted(other)} is a {unit.type_name}, not a plain residence time distribution")
        rtds[other] = context.nominal_rtd.rtd if context.nominal_rtd and unit.inlets else series()
    inner = [stream for stream in streams if stream[1] in upstream]
    return {
        feeder: found for feeder in scenario.plant.feeds if feeder in rtds and (found := way(rtds, inner, feeder, name))
    }


def _content(feeder: Any, component: str) -> float:
    return float((resolved(feeder.composition) if feeder.composition else {feeder.component: 1.0}).get(component, 0.0))


def process(scenario: Scenario, path: str, tag: str) -> Process:
    """From the feeders' rates as the case gives them. It raises the reason if the flowsheet cannot say."""
    (feeder, _, key), plant, seen = path.partition("."), scenario.plant, instrument(scenario, tag)
    if not (isinstance(plant.units[feeder], FeederBase) and key in ("rate", "drive")):
        raise InputError(f"{quoted(path)} is not a feeder's rate or drive")
    name, _, key = seen.tag.partition(".")
    unit, (stream, _, component), scaling = plant.units.get(name), key.partition("fraction."), seen.gain
    if isinstance(unit, TabletPress) and key == "potency":
        stream, component, scaling = "", unit.component, scaling * unit.tablet_mass / unit.label_claim
    if unit is None or not (component or key.rpartition(".")[2] == "flow"):
        raise InputError(f"{quoted(seen.tag)} is not a flow, a fraction or a potency")
    ways = _ways(scenario, name)
    if feeder not in ways:
        raise InputError(f"nothing from {quoted(feeder)} reaches {quoted(name)}")
    arriving, rtd = ways.pop(feeder)
    others = {source: gain * plant.feeds[source] for source, (gain, _) in ways.items()}
    if component:
        carried = sum(flow * _content(plant.units[source], component) for source, flow in others.items())
        a, b, c, d = carried, arriving * _content(plant.units[feeder], component), sum(others.values()), arriving
    else:
        port = stream.removesuffix("flow").rstrip(".") or unit.main_outlet()
        share = unit.shares().get(port, 0.0) if port else 1.0
        a, b, c, d = share * sum(others.values()), share * arriving, 1.0, 0.0
    blend = Blend(scaling * a + seen.bias * c, scaling * b + seen.bias * d, c, d)
    if abs(blend.b * blend.c - blend.a * blend.d) <= 1e-9 * abs(blend.b * blend.c):
        raise InputError(f"{quoted(path)} has no lasting effect on {quoted(tag)} at the starting rates")
    return Process(blend, series(rtd, Plug(seen.dead_time)) if seen.dead_time else rtd, profile_of(scenario, path))
