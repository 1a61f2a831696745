"""Equipment that material passes through by a residence time distribution."""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, ClassVar, NamedTuple, cast

import numpy as np
from pyomo.core import inequality

from pharmaflow.errors import Problem, collect_problems
from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.functions import choose, maximum
from pharmaflow.flowsheet.model.builder import Rule, UnitBuilder
from pharmaflow.flowsheet.model.transport import STOPPED
from pharmaflow.flowsheet.operating_state import running_level
from pharmaflow.flowsheet.plant import Plant
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.streams import Stream
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import NominalRtd, Reading, Review, TransportUnit
from pharmaflow.parameters import Measure
from pharmaflow.quantities import Quantity, show, show_time
from pharmaflow.rtd.disturbances import peak_density
from pharmaflow.units.tables.initial import Initial
from pharmaflow.units.tables.residence import Residence
from pharmaflow.units.tables.residence_laws import STANDSTILL

MOST_EXCESS_HOLDUP = 10
"""A steady start may fill a unit with this many times its running hold-up."""


class RtdStructure(NamedTuple):
    """What decides which equations an RTD unit has."""

    shape_varies: bool
    """Whether the delay's share of the mean changes during the run."""
    feeder_rates: tuple[str, ...]
    """The tags whose sum is a law's throughput, unless the law lists its own."""


class RtdUnit(TransportUnit):
    """Each component's mass flow passes through a residence time distribution E, whose mean τ may change.

        d(holdup)/dt = inflow − outflow,   outflow = E ∗ inflow
        τ = rtd.mean,   or rtd.holdup/inflow,   or a law of throughput and speed

    E is stretched with τ, so the hold-up moves when the mean does. This class works out τ, and `sheet.transport` writes
    the balances. `Blender` spells them out for tanks in series.
    """

    readings: ClassVar[Mapping[str, Reading]] = {
        "mean_residence_time": Reading("s", "The mean at this instant; empty while the unit has stopped")
    }

    rtd: Residence
    """The residence time distribution."""
    speed: Annotated[Quantity, Measure("rpm", least=0)] | None = None
    """The speed of rotation. It acts only through a "flow-speed" law."""
    initial: Initial | None = None
    """What the unit holds at the start, if not the steady hold-up."""

    # The equations

    def build(self, block: PyomoBlock, sheet: UnitBuilder) -> None:
        inlet, rtd = self.add_feed(block, sheet), self.rtd
        shape_varies, feeder_rates = cast(RtdStructure, sheet.structure)
        throughput_tags = (rtd.law.flows or feeder_rates) if rtd.law else ()
        flows = [sheet.read(tag) for tag in throughput_tags]

        def throughput(t: float) -> Expr:
            return sum(flow[t] for flow in flows)

        @block.Expression(sheet.time)
        def mean_residence_time(_: PyomoBlock, t: float) -> Expr:
            if rtd.law:
                speed = None if self.speed is None else self.speed[t]
                mean = rtd.law.mean(throughput(t), speed, lambda coefficient: coefficient[t])
            elif rtd.holdup is not None:
                mean = rtd.holdup[t] / maximum(inlet.total(t), STANDSTILL)
            elif rtd.mean is not None:
                mean = rtd.mean[t]  # type: ignore[index]
            else:
                # The model has times of its own, as a measured curve does.
                return sheet.derived["mean"]
            return mean if rtd.dead_volume is None else mean * (1 - rtd.dead_volume[t])

        def mean(t: float) -> Expr:
            return block.mean_residence_time[t]

        def delay(t: float) -> Expr:
            return rtd.delay[t]  # type: ignore[index]

        # This call writes the balances of the tanks and the delay: see flowsheet/model/transport.py.
        initial = self.initial and (lambda steady: self.initial.override(steady, sheet.now))
        transport = sheet.transport(inlet.keys, inlet.get, mean, delay=delay if shape_varies else None, initial=initial)
        sheet.send(lambda key, t: transport.outflow[key, t])
        sheet.report("mean_residence_time", mean, where=lambda t: choose(mean(t) < STOPPED, 1.0, 0.0))

        if rtd.law:
            sheet.require(lambda t: mean(t) > 0, "rtd.mean", "the law gives a mean that is negative or zero")
            if rtd.law.flow_range:
                _warn_outside_range(sheet, "throughput", throughput, rtd.law.flow_range, mean)
            if rtd.law.speed_range:
                _warn_outside_range(sheet, "speed", lambda t: self.speed[t], rtd.law.speed_range, mean)  # type: ignore[index]
        if shape_varies:
            sheet.require(lambda t: mean(t) > delay(t), "rtd.delay", "the mean falls to the delay, which it includes")

    def add_feed(self, block: PyomoBlock, sheet: UnitBuilder) -> Stream:
        """Inside `build`: all that enters the distribution."""
        return sheet.inlet()

    # The distribution at the start

    def reads(self) -> dict[str, str]:
        flows = self.rtd.law.flows if self.rtd.law else None
        return {f"rtd.mean.flows.{index}": tag for index, tag in enumerate(flows or ())}

    def _mean_varies(self, context: UnitContext) -> bool:
        return bool(self.rtd.law or self.rtd.holdup or context.changes("rtd.mean"))

    def _shape_varies(self, context: UnitContext) -> bool:
        """Whether the delay's share of the mean changes. Only plain tanks can; other models are stretched whole."""
        return self.rtd.plain_tanks and (
            context.changes("rtd.delay") or (bool(self.rtd.delay) and self._mean_varies(context))
        )

    def structure(self, context: UnitContext) -> RtdStructure:
        feeders = context.scenario.plant.feeds if self.rtd.law else ()
        return RtdStructure(self._shape_varies(context), tuple(f"{name}.rate" for name in feeders))

    def _throughput(self, plant: Plant) -> float:
        flows = self.rtd.law.flows if self.rtd.law else None
        return sum(map(plant.nominal_flow, flows)) if flows else sum(plant.feeds.values())

    def _mean_in(self, plant: Plant, name: str, speed: float | None) -> float | None:
        """The mean residence time at a plant's nominal flows."""
        if self.rtd.law:
            return self.rtd.law.mean(self._throughput(plant), speed)
        return self.rtd.holdup / max(plant.flows[name], STANDSTILL) if self.rtd.holdup else self.rtd.known_mean()

    def _starting_mean(self, context: UnitContext) -> float | None:
        return self._mean_in(context.scenario.plant, context.name, self.speed)

    def running_mean(self, context: UnitContext) -> float | None:
        """The mean residence time while the line runs."""
        scenario, speed = context.scenario, context.scenario.inputs.get(f"{context.name}.speed")
        running_speed = running_level(speed, scenario.duration) if speed else self.speed
        return self._mean_in(scenario.operation.running_plant, context.name, running_speed)

    def time_scale(self, context: UnitContext) -> float | None:
        """That of the distribution at the start, shortened for the quickest that the unit later runs."""
        at_start, nominal, inputs = super().time_scale(context), context.nominal_rtd, context.scenario.inputs
        if not (at_start and nominal):
            return at_start
        speed, mean = (inputs.get(f"{context.name}.{key}") for key in ("speed", "rtd.mean"))
        top_speed = speed.values.max(initial=speed.first) if speed else self.speed
        quickest = self._mean_in(context.scenario.operation.fastest_plant, context.name, top_speed)
        quickest = mean.values.min(initial=mean.first) if mean else quickest
        starting = nominal.rtd.mean if nominal.stopped else self._starting_mean(context)
        # A small change is within what the spacing of the points allows for.
        return at_start * quickest / starting if quickest and starting and 0 < quickest < starting / 2 else at_start

    def shape_follows_flow(self) -> bool:
        rtd = self.rtd
        return bool(rtd and (rtd.law or rtd.holdup) and (rtd.sd or (rtd.delay and not rtd.plain_tanks)))

    def nominal_rtd(self, context: UnitContext) -> NominalRtd | None:
        return self.rtd.nominal_rtd(self._starting_mean(context), shape_varies=self._shape_varies(context))

    # Checks and findings

    def check_parameters(self) -> Iterator[Problem]:
        if self.rtd.law and self.rtd.law.law == "flow-speed" and self.speed is None:
            yield Problem("speed", 'is missing; the law "flow-speed" needs it')

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        yield from self._check_starting_mean(context)
        changing = [key for key in ("mean", "delay", "holdup") if context.changes(f"rtd.{key}")]
        if self.rtd.sd is not None and changing:
            cause = f"rtd.{changing[0]} changes during the run, which with a fixed sd would change the shape; give n"
            yield Problem("rtd.sd", cause)
        if "delay" in changing and not self.rtd.plain_tanks:
            yield Problem("rtd.delay", "can change during a run only for plain tanks")
        if circular := [key for key, tag in self.reads().items() if tag.startswith(f"{context.name}.")]:
            yield Problem(circular[0], "is this unit's own outflow, which depends on the law; count the flows into it")
        if self.initial:
            yield from self.initial.check_in_plant(context)

    def _check_starting_mean(self, context: UnitContext) -> Iterator[Problem]:
        mean = self._starting_mean(context)
        if mean is not None and not mean > 0:
            speed = "" if self.speed is None else f" and {show(self.speed, 'rpm')}"
            at = show(self._throughput(context.scenario.plant), "kg/h") + speed
            yield Problem("rtd.mean", f"the law gives a mean that is negative or zero, {show_time(mean)}, at {at}")
        elif mean and mean >= STOPPED and context.inflow > 0 and context.scenario.start == "steady":
            yield Problem("rtd.mean", 'the unit is stopped but fed, so it has no steady state; set run.start = "empty"')
        elif context.scenario.logs and (excess := self._describe_excess_at_start(context)):
            yield Problem("rtd.mean", excess)
        else:
            problems: list[Problem] = []
            with collect_problems(problems, "rtd"):
                _ = context.nominal_rtd
            yield from problems

    def _describe_excess_at_start(self, context: UnitContext) -> str | None:
        """A law taken far below its flows has a steady hold-up that no machine could contain."""
        if not self.rtd.law or self.initial or context.scenario.start != "steady":
            return None
        held = (self._starting_mean(context) or 0.0) * context.inflow
        usual = (self.running_mean(context) or 0.0) * context.running_flow
        if not held > MOST_EXCESS_HOLDUP * usual > 0:
            return None
        return (
            f"the run starts steady at {show(context.inflow, 'kg/h', 3)}, where the law has the unit hold "
            f"{show(held, 'kg', 3)}, against {show(usual, 'kg', 3)} while the line runs; if the line is idle then, "
            'raise the feeders\' idle_below, or else set run.start = "empty"'
        )

    def review(self, trajectory: Trajectory, context: UnitContext) -> Review:
        warnings = (*self._warn_of_case(context), *self._warn_of_run(trajectory, context))
        return Review(warnings=tuple(f"{context.name}: {warning}." for warning in warnings))

    def _warn_of_case(self, context: UnitContext) -> Iterator[str]:
        nominal = context.nominal_rtd
        assert nominal is not None
        if context.changes("speed") and not (self.rtd.law and self.rtd.law.law == "flow-speed"):
            tags_read = [tag for unit in context.scenario.plant.units.values() for tag in unit.reads().values()]
            if f"{context.name}.speed" not in tags_read:
                yield 'its speed changes, but has no effect, since its mean is not a "flow-speed" law'
        if excess := self._describe_excess_at_start(context):
            yield excess
        if nominal.stopped and not self.initial and context.scenario.start == "steady":
            yield "it is stopped at the start, so it starts empty; `initial` gives it a hold-up"
        if context.pulsed_keys and nominal.rtd.variance and math.isinf(peak_density(nominal.rtd)):
            yield (
                "part of a pulse passes it unmixed, so the highest value at its outlet has no meaning, and masses "
                "and counts that are summed there may misjudge that part"
            )

    def _warn_of_run(self, trajectory: Trajectory, context: UnitContext) -> Iterator[str]:
        assert context.nominal_rtd is not None
        # The hold-up is read only after a stop, since a study solves only for the tags that are read.
        mean = trajectory.series.get(f"{context.name}.mean_residence_time")
        if mean is None or f"{context.name}.holdup" not in trajectory.series:
            return
        yield from _warn_of_build_up(trajectory, context, np.isnan(mean))
        if not (self.rtd.law or self.rtd.holdup):
            yield from _warn_of_draining(trajectory, context)
        if not context.nominal_rtd.fixed_shape and self.rtd.delay:
            dilution_rate = np.nan_to_num(1 / (mean - self.rtd.delay))
            jumps = np.abs(np.diff(dilution_rate)) > 0.05 * dilution_rate.max()
            if jumps.any():
                yield (
                    f"at {show_time(trajectory.time[np.argmax(jumps) + 1])} its mean jumps against a fixed delay, so a "
                    "surge leaves it one delay later, with a ripple of up to 15 % of the surge that is not real. "
                    "With tank_to_delay, the delay follows the mean and there is neither"
                )


def _warn_of_build_up(trajectory: Trajectory, context: UnitContext, is_stopped: Array) -> Iterator[str]:
    if not is_stopped.any():
        return
    holdup = trajectory[f"{context.name}.holdup"]
    build_up = np.diff(holdup) * (is_stopped[1:] & is_stopped[:-1])
    if build_up.sum() > 0.01 * holdup.max():
        yield (
            f"it is fed while it stands still, from {show_time(trajectory.time[np.argmax(build_up > 0)])} on, "
            f"and gathers {show(build_up.sum(), 'kg', 3)}; its capacity is not modelled"
        )


def _warn_of_draining(trajectory: Trajectory, context: UnitContext) -> Iterator[str]:
    """A fixed mean lets material go on leaving when the line stops, as a real unit does only if it is left on."""
    operation, upstream = context.scenario.operation, context.scenario.plant.upstream_of(context.name)
    flows = {name: trajectory.series.get(f"{name}.flow") for name in operation.running_rates if name in upstream}
    idle = [operation.is_idle(name, flow) for name, flow in flows.items() if flow is not None]
    if not idle or len(idle) < len(flows) or not (is_stopped := np.logical_and.reduce(idle)).any():
        return
    holdup = trajectory[f"{context.name}.holdup"]
    loss = -np.diff(holdup) * is_stopped[:-1]
    if loss.sum() > 0.1 * holdup.max():
        yield (
            f"its mean is fixed, so it drains while the feeders are idle, from "
            f"{show_time(trajectory.time[np.argmax(loss > 0)])} on, and loses {show(loss.sum(), 'kg', 3)}. If it stops "
            "with the line, give rtd.holdup in place of rtd.mean"
        )


def _warn_outside_range(
    sheet: UnitBuilder, name: str, value: Rule, valid: tuple[Quantity, Quantity], mean: Rule
) -> None:
    """Inside `build`: warn if one of a law's inputs leaves its valid range while the unit is running."""
    low, high = valid

    def is_valid(t: float) -> Expr:
        inside = inequality(low[t] * (1 - 1e-9), value(t), high[t] * (1 + 1e-9))
        return choose(mean(t) >= STOPPED, 1.0, choose(inside, 1.0, 0.0)) >= 0.5

    sheet.warn_unless(is_valid, f"the {name} is outside the range in which its law for the mean is valid")
