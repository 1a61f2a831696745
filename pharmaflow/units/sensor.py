"""An instrument on any tag: an NIR probe, a load cell, a level transmitter."""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar

from pyomo.core import Constraint, Var
from pyomo.dae import DerivativeVar

from pharmaflow.errors import InputError, Problem, collecting, quoted
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.dimensions import difference_unit, mismatch
from pharmaflow.flowsheet.functions import choose, maximum
from pharmaflow.flowsheet.model.builder import Assignments, Rule, UnitBuilder
from pharmaflow.flowsheet.signals import Signal
from pharmaflow.flowsheet.unit import Reading, Unit
from pharmaflow.flowsheet.validity import meaning, needs
from pharmaflow.parameters import Instant, Measure, Parameters, Period, Seed
from pharmaflow.quantities import PLAIN, Quantity, scale
from pharmaflow.units.tables.disturbances import instants, random_numbers

Difference = Annotated[Quantity, Measure(None, difference=True)]
MOST_PERIODS = 1000
ROUNDING = 1e-9


class SensorNoise(Parameters):
    """A normal deviate that is added to each sample."""

    sd: Annotated[Quantity, Measure(None, least=0, difference=True)]
    """The standard deviation, in the unit of the value: "0.3 %" on a fraction is 0.3 percentage points."""
    seed: Seed = Quantity(0.0)
    """The same seed and sensor name give the same noise."""


class Sensor(Unit):
    """Gives value = gain·tag + bias + noise. A sample is taken each `sample_time` from 0 s, and shown `delay` later."""

    type_name = "sensor"
    inlets: ClassVar[tuple[str, ...]] = ()
    outlets: ClassVar[tuple[str, ...]] = ()

    measure: str
    """The tag that it reads."""
    sample_time: Period | None = None
    """The time between samples. Without it, the sensor is continuous."""
    delay: Instant | None = None
    """The time from taking a sample to showing it."""
    averaging: Instant | None = None
    """Each sample is the mean over this long before it."""
    gain: Difference = Quantity(1.0)
    """A plain number for an error of calibration, or a conversion such as "2 V/L". It acts on a temperature in K."""
    bias: Difference | None = None
    """What is added, in the unit of the value."""
    noise: SensorNoise | None = None
    """Random error."""
    unit: str | None = None
    """The unit in which the value is shown. By default that of the tag or, after a conversion, of the bias."""

    def build(self, block: Any, sheet: UnitBuilder) -> None:
        now, tag, weight = sheet.now, sheet.read(self.measure), meaning(sheet)

        def calibrated(true: Any, t: float) -> Any:
            return self.gain[t] * true + (0.0 if self.bias is None else self.bias[t])

        if self.sample_time is None:
            sheet.report("value", lambda t: calibrated(tag[t], t), where=weight)
            sheet.report("valid", weight)
            return

        waiting, windows = sheet.structure  # type: ignore[misc]
        period, true, present = self.sample_time[now], tag[now], weight(now)
        opening: Assignments = []
        if windows:
            true, present, opening = self._averaged(block, sheet, windows, lambda t: weight(t) * tag[t], weight)
        noise = self.noise.sd[now] * sheet.signals["noise"][now] if self.noise else 0.0
        # Slot 0 takes each sample, which moves along one slot a period. The last slot is on show.
        slots = range(waiting + 1)
        values, valid = sheet.held("sample", slots), sheet.held("sample_is_valid", slots)

        def moved_into(chosen: range) -> Assignments:
            return [(queue[slot, now], queue[slot - 1, now]) for queue in (values, valid) for slot in chosen]

        taken = [(values[0, now], calibrated(true, now) + noise), (valid[0, now], choose(present >= 0.5, 1.0, 0.0))]
        sheet.every(period, [*taken, *moved_into(slots[1:-1])])
        if waiting:
            sheet.every(period, moved_into(slots[-1:]), first=sheet.derived["first_shown"])
        if windows:
            sheet.every(period, opening, first=sheet.derived["first_opened"])
        for slot in slots:
            for state, first in ((values[slot, now], calibrated(tag[now], now)), (valid[slot, now], weight(now))):
                sheet.start(state, guess=first, steady=state - first, always=True)
        sheet.report("value", lambda t: values[waiting, t], where=lambda t: valid[waiting, t])
        sheet.report("valid", lambda t: valid[waiting, t])

    def _averaged(
        self, block: Any, sheet: UnitBuilder, windows: int, weighted: Rule, weight: Rule
    ) -> tuple[Any, Any, Any]:
        """The mean over the window that closes now, the share of it with a meaning, and what opens the next window."""
        now, rates, span, period = sheet.now, (weighted, weight), self.averaging[sheet.now], self.sample_time[sheet.now]  # type: ignore[index]
        block.area = Var(range(2), range(windows), sheet.time)
        block.area_growth = DerivativeVar(block.area, wrt=sheet.time)
        block.area_sum = Constraint(
            range(2), range(windows), sheet.time, rule=lambda b, k, i, t: b.area_growth[k, i, t] == rates[k](t) / span
        )
        opened = []
        for kind, rate in enumerate(rates):
            for index in range(windows):
                area, first = block.area[kind, index, now], rate(now) * (1 - (windows - 1 - index) * period / span)
                sheet.start(area, guess=first, steady=area - first, always=True)
                opened.append((area, block.area[kind, index - 1, now] if index else 0.0))
        total, share = block.area[0, windows - 1, now], block.area[1, windows - 1, now]
        return total / maximum(share, ROUNDING), share, opened

    def check_parameters(self) -> Iterator[Problem]:
        for key in ("delay", "averaging", "noise"):
            if getattr(self, key) and self.sample_time is None:
                yield Problem("sample_time", f'is missing; {key} acts on samples, so give one such as "1 s"')
                return
        for key in ("delay", "averaging"):
            if self.sample_time and (getattr(self, key) or 0) > MOST_PERIODS * self.sample_time:
                yield Problem(key, f"is more than {MOST_PERIODS} samples long, the limit; lengthen sample_time")
        problems: list[Problem] = []
        with collecting(problems, "unit"):
            scale(self.unit or "")
        yield from problems

    def reads(self) -> dict[str, str]:
        return {"measure": self.measure}

    def _natural_unit(self, context: UnitContext) -> str:
        """A unit of the dimension that the gain makes of the tag."""
        try:
            unit = context.scenario.reading(self.measure).unit
        except InputError as error:
            raise InputError(error.under("measure")) from None
        if self.gain.dimension == PLAIN:
            return unit
        dimension = scale(unit).dimension * self.gain.dimension
        known = [self.gain.unit.partition("/")[0].strip(" ("), *([] if self.bias is None else [self.bias.unit])]
        for candidate in reversed(known):
            with collecting([]):
                if scale(candidate).dimension == dimension:
                    return candidate
        return dimension.si

    def results(self, context: UnitContext) -> Mapping[str, Reading]:
        unit = ""
        # An unknown tag is this sensor's mistake, which `problems` names, and not that of whatever reads it.
        with collecting([]):
            unit = self.unit or self._natural_unit(context)
        return {
            "value": Reading(unit, "What the sensor shows; empty if nothing flowed where it measures", default=True),
            "valid": Reading("", "1 while the value has a meaning, otherwise 0"),
        }

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        unit, what = self._natural_unit(context), f"a reading of {quoted(self.measure)} with this gain"
        seen, source = [context.name], context.scenario.plant.units.get(name := self.measure.partition(".")[0])
        while isinstance(source, Sensor) and name not in seen:
            seen.append(name)
            source = context.scenario.plant.units.get(name := source.measure.partition(".")[0])
        if name in seen:
            yield Problem("measure", "the sensor measures itself, directly or through others")
            return
        yield from mismatch("bias", self.bias, difference_unit(unit), what)
        yield from mismatch("noise.sd", self.noise.sd if self.noise else None, difference_unit(unit), what)
        yield from mismatch("unit", None if self.unit is None else Quantity(1.0, self.unit), unit, what)
        self.signals(context)

    @property
    def dead_time(self) -> float:
        """How old the value is, on average."""
        return (self.delay or 0.0) + (self.sample_time or 0.0) / 2 + (self.averaging or 0.0) / 2

    def structure(self, context: UnitContext) -> tuple[int, int]:
        """The samples that can be waiting to be shown, and the windows of averaging that can be open."""
        if self.sample_time is None:
            return 0, 0
        waiting = math.floor(self.delay / self.sample_time + ROUNDING) + 1 if self.delay else 0
        return waiting, math.ceil((self.averaging or 0.0) / self.sample_time - ROUNDING)

    def derived(self, context: UnitContext) -> Mapping[str, float]:
        (waiting, windows), period = self.structure(context), self.sample_time or 0.0
        return {
            "first_shown": max((self.delay or 0.0) - max(waiting - 1, 0) * period, 0.0),
            "first_opened": max(windows * period - (self.averaging or 0.0), 0.0),
            **needs(context.scenario, self.measure),
        }

    def signals(self, context: UnitContext) -> Mapping[str, Signal]:
        if self.sample_time is None:
            return {}
        times = instants("sample_time", self.sample_time, context.scenario.duration)
        if not self.noise:
            return {}
        return {"noise": Signal(0.0, times, random_numbers(self.noise.seed, context.name).standard_normal(len(times)))}
