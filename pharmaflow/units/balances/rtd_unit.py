"""Equipment that material passes through by a residence time distribution."""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar

import numpy as np
from pyomo.core import inequality

from pharmaflow.errors import Problem, collecting
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.functions import choose, maximum
from pharmaflow.flowsheet.model.builder import Rule, UnitBuilder
from pharmaflow.flowsheet.model.transport import STOPPED
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import NominalRtd, Reading, Review, TransportUnit
from pharmaflow.parameters import Measure
from pharmaflow.quantities import Quantity, show, show_time
from pharmaflow.rtd.disturbances import peak_density
from pharmaflow.units.tables.initial import Initial
from pharmaflow.units.tables.residence import Residence
from pharmaflow.units.tables.residence_laws import STANDSTILL, Law


class RtdUnit(TransportUnit):
    """Each component's mass flow passes through the RTD, so hold-up moves when the mean does."""

    readings: ClassVar[Mapping[str, Reading]] = {
        "mean_residence_time": Reading("s", "The mean at this instant; empty while the unit has stopped")
    }

    rtd: Residence
    """The residence time distribution."""
    speed: Annotated[Quantity, Measure("rpm", least=0)] | None = None
    """The speed of rotation. It acts only through a "flow-speed" law."""
    initial: Initial | None = None
    """What the unit holds at the start, if not the steady hold-up."""

    def build(self, block: Any, sheet: UnitBuilder) -> None:
        inlet, rtd, (reshaped, feeders) = sheet.inlet(), self.rtd, sheet.structure
        counted = [sheet.read(tag) for tag in (rtd.law.flows or feeders if rtd.law else ())]

        def throughput(t: float) -> Any:
            return sum(flow[t] for flow in counted)

        @block.Expression(sheet.time)
        def mean_residence_time(_: Any, t: float) -> Any:
            if rtd.law:
                mean = rtd.law.mean(throughput(t), None if self.speed is None else self.speed[t], lambda c: c[t])
            elif rtd.holdup is not None:
                mean = rtd.holdup[t] / maximum(inlet.total(t), STANDSTILL)
            elif rtd.mean is not None:
                mean = rtd.mean[t]  # type: ignore[index]
            else:
                return sheet.derived["mean"]
            return mean if rtd.dead_volume is None else mean * (1 - rtd.dead_volume[t])

        def mean(t: float) -> Any:
            return block.mean_residence_time[t]

        def delay(t: float) -> Any:
            return rtd.delay[t]  # type: ignore[index]

        initial = self.initial and (lambda steady: self.initial.content(steady, sheet.now))
        bed = sheet.transport(inlet.keys, inlet.get, mean, delay=delay if reshaped else None, initial=initial)
        sheet.send(lambda key, t: bed.outflow[key, t])
        sheet.report("mean_residence_time", mean, where=lambda t: choose(mean(t) < STOPPED, 1.0, 0.0))

        if rtd.law:
            sheet.require(lambda t: mean(t) > 0, "rtd.mean", "the law gives a mean that is negative or zero")
            self._watch_range(sheet, rtd.law, throughput, mean)
        if reshaped:
            sheet.require(lambda t: mean(t) > delay(t), "rtd.delay", "the mean falls to the delay, which it includes")

    def _watch_range(self, sheet: UnitBuilder, law: Law, throughput: Rule, mean: Rule) -> None:
        def watch(name: str, value: Rule, valid: Any) -> None:
            def holds(t: float) -> Any:
                inside = inequality(valid[0][t] * (1 - 1e-9), value(t), valid[1][t] * (1 + 1e-9))
                return choose(mean(t) >= STOPPED, 1.0, choose(inside, 1.0, 0.0)) >= 0.5

            sheet.warn_unless(holds, f"the {name} is outside the range in which its law for the mean is valid")

        if law.flow_range:
            watch("throughput", throughput, law.flow_range)
        if law.speed_range:
            watch("speed", lambda t: self.speed[t], law.speed_range)  # type: ignore[index]

    def check_parameters(self) -> Iterator[Problem]:
        if self.rtd.law and self.rtd.law.law == "flow-speed" and self.speed is None:
            yield Problem("speed", 'is missing; the law "flow-speed" needs it')

    def reads(self) -> dict[str, str]:
        flows = self.rtd.law.flows if self.rtd.law else None
        return {f"rtd.mean.flows.{index}": tag for index, tag in enumerate(flows or ())}

    def _mean_varies(self, context: UnitContext) -> bool:
        return bool(self.rtd.law or self.rtd.holdup or context.changes("rtd.mean"))

    def _reshaped(self, context: UnitContext) -> bool:
        """A fixed delay is a changing share of a changing mean. Other models than tanks are stretched whole."""
        return self.rtd.plain_tanks and (
            context.changes("rtd.delay") or (bool(self.rtd.delay) and self._mean_varies(context))
        )

    def structure(self, context: UnitContext) -> tuple[bool, tuple[str, ...]]:
        feeders = context.scenario.plant.feeds if self.rtd.law else ()
        return self._reshaped(context), tuple(f"{name}.rate" for name in feeders)

    def _throughput(self, context: UnitContext) -> float:
        flows = self.rtd.law.flows if self.rtd.law else None
        return sum(map(context.scenario.plant.nominal_flow, flows)) if flows else context.throughput

    def _starting_mean(self, context: UnitContext) -> float | None:
        if self.rtd.law:
            return self.rtd.law.mean(self._throughput(context), self.speed)
        return self.rtd.holdup / max(context.inflow, STANDSTILL) if self.rtd.holdup else self.rtd.known_mean()

    def shape_follows_flow(self) -> bool:
        rtd = self.rtd
        return bool(rtd and (rtd.law or rtd.holdup) and (rtd.sd or (rtd.delay and not rtd.plain_tanks)))

    def nominal_rtd(self, context: UnitContext) -> NominalRtd | None:
        return self.rtd.nominal_rtd(self._starting_mean(context), reshaped=self._reshaped(context))

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        problems: list[Problem] = []
        mean = self._starting_mean(context)
        if mean is not None and not mean > 0:
            at = show(self._throughput(context), "kg/h") + (
                "" if self.speed is None else f" and {show(self.speed, 'rpm')}"
            )
            yield Problem("rtd.mean", f"the law gives a mean that is negative or zero, {show_time(mean)}, at {at}")
        elif mean and mean >= STOPPED and context.inflow > 0 and context.scenario.start == "steady":
            yield Problem("rtd.mean", 'the unit is stopped but fed, so it has no steady state; set run.start = "empty"')
        else:
            with collecting(problems, "rtd"):
                self.nominal_rtd(context)
        yield from problems
        if self.rtd.sd is not None and (
            changing := [k for k in ("mean", "delay", "holdup") if context.changes(f"rtd.{k}")]
        ):
            cause = f"rtd.{changing[0]} changes during the run, which with a fixed sd would change the shape; give n"
            yield Problem("rtd.sd", cause)
        if context.changes("rtd.delay") and not self.rtd.plain_tanks:
            yield Problem("rtd.delay", "can change during a run only for plain tanks")
        if own := [key for key, tag in self.reads().items() if tag.startswith(f"{context.name}.")]:
            yield Problem(own[0], "is this unit's own outflow, which depends on the law; count the flows into it")
        if self.initial:
            yield from self.initial.check_in_plant(context)

    def review(self, trajectory: Trajectory, context: UnitContext) -> Review:
        return Review(warnings=tuple(f"{context.name}: {doubt}." for doubt in self._doubts(trajectory, context)))

    def _doubts(self, trajectory: Trajectory, context: UnitContext) -> Iterator[str]:
        nominal_rtd, name = context.nominal_rtd, context.name
        assert nominal_rtd is not None
        if context.changes("speed") and not (self.rtd.law and self.rtd.law.law == "flow-speed"):
            yield 'its speed changes, but has no effect, since its mean is not a "flow-speed" law'
        if nominal_rtd.stopped and not self.initial and context.scenario.start == "steady":
            yield "it is stopped at the start, so it starts empty; `initial` gives it a hold-up"
        if context.pulsed_keys and nominal_rtd.rtd.variance and math.isinf(peak_density(nominal_rtd.rtd)):
            yield (
                "part of a pulse passes it unmixed, so the highest value at its outlet has no meaning, and masses "
                "and counts that are summed there may misjudge that part"
            )
        mean, holdup = (trajectory.series.get(f"{name}.{key}") for key in ("mean_residence_time", "holdup"))
        if mean is None or holdup is None:
            return
        gathering = np.diff(holdup) * (np.isnan(mean[1:]) & np.isnan(mean[:-1]))
        if gathering.sum() > 0.01 * holdup.max():
            yield (
                f"it is fed while it stands still, from {show_time(trajectory.time[np.argmax(gathering > 0)])} on, "
                f"and gathers {show(gathering.sum(), 'kg', 3)}; its capacity is not modelled"
            )
        if not nominal_rtd.fixed_shape and self.rtd.delay:
            rate = np.nan_to_num(1 / (mean - self.rtd.delay))
            if (jumps := np.abs(np.diff(rate)) > 0.05 * rate.max()).any():
                yield (
                    f"at {show_time(trajectory.time[np.argmax(jumps) + 1])} its mean jumps against a fixed delay, so a "
                    "surge leaves it one delay later, with a ripple of up to 15 % of the surge that is not real. "
                    "With tank_to_delay, the delay follows the mean and there is neither"
                )
