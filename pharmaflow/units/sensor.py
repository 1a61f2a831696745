"""An instrument on any tag: an NIR probe, a load cell, a level transmitter."""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, ClassVar, NamedTuple, cast

from pyomo.core import Var
from pyomo.dae import DerivativeVar

from pharmaflow.errors import InputError, Problem, collect_problems, quoted
from pharmaflow.flowsheet.aliases import Expr, PyomoBlock, PyomoComponent
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.dimensions import difference_unit, mismatch
from pharmaflow.flowsheet.functions import choose, maximum
from pharmaflow.flowsheet.model.builder import Assignments, Rule, UnitBuilder
from pharmaflow.flowsheet.signals import Signal
from pharmaflow.flowsheet.unit import Idealisation, Reading, Unit
from pharmaflow.flowsheet.validity import read_validity, validity_condition
from pharmaflow.parameters import Instant, Measure, Parameters, Period, Seed
from pharmaflow.quantities import PLAIN, Quantity, scale, show_time
from pharmaflow.units.tables.disturbances import periodic_times, white_noise

Difference = Annotated[Quantity, Measure(None, difference=True)]
MOST_PERIODS = 1000
ROUNDING = 1e-9


class SensorNoise(Parameters):
    """A normal deviate that is added to each sample."""

    sd: Annotated[Quantity, Measure(None, least=0, difference=True)]
    """The standard deviation, in the unit of the value: "0.3 %" on a fraction is 0.3 percentage points."""
    seed: Seed = Quantity(0.0)
    """The same seed and sensor name give the same noise."""


class SensorStructure(NamedTuple):
    """What decides which equations a sensor has."""

    waiting: int
    """How many samples can be waiting to be shown."""
    windows: int
    """How many windows of averaging can be open at once."""


class Sensor(Unit):
    """An instrument on any tag, with a calibration, sampling, dead time and noise.

    A sample is taken at each tₖ = k·sample_time, and held until the next is shown:

        sampleₖ = gain·(the tag's mean over `averaging` before tₖ) + bias + noiseₖ
        value(t) = sampleₖ   for tₖ + delay ≤ t < tₖ₊₁ + delay

    Without a `sample_time`, value = gain·tag + bias at every instant. The NIR probe of Gyürkés 2023 gives a value about
    every 4 s:

    >>> import pharmaflow as pf
    >>> nir = pf.Sensor(measure="blender.fraction.api", sample_time="4 s", noise={"sd": "0.3 %"})
    """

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

    # The equations

    def build(self, block: PyomoBlock, sheet: UnitBuilder) -> None:
        tag, validity = sheet.read(self.measure), read_validity(sheet)
        if self.sample_time is None:
            sheet.report("value", lambda t: self._calibrate(tag[t], t), where=validity)
            sheet.report("valid", validity)
        else:
            self._add_sampling(block, sheet, tag, validity)

    def _calibrate(self, true_value: Expr, t: float) -> Expr:
        return self.gain[t] * true_value + (0.0 if self.bias is None else self.bias[t])

    def _add_sampling(self, block: PyomoBlock, sheet: UnitBuilder, tag: PyomoComponent, validity: Rule) -> None:
        """Add a queue of samples. Slot 0 takes each sample, which moves on one slot a period; the last is shown."""
        assert self.sample_time is not None
        now, (waiting, windows) = sheet.now, cast(SensorStructure, sheet.structure)
        period, true_value, valid_share = self.sample_time[now], tag[now], validity(now)
        open_window: Assignments = []
        if windows:
            true_value, valid_share, open_window = self._add_averaging(block, sheet, windows, tag, validity)
        noise = self.noise.sd[now] * sheet.signals["noise"][now] if self.noise else 0.0
        slots = range(waiting + 1)
        values, valid = sheet.held("sample", slots), sheet.held("sample_is_valid", slots)

        def shift_into(targets: range) -> Assignments:
            return [(queue[slot, now], queue[slot - 1, now]) for queue in (values, valid) for slot in targets]

        take_sample = [
            (values[0, now], self._calibrate(true_value, now) + noise),
            (valid[0, now], choose(valid_share >= 0.5, 1.0, 0.0)),
        ]
        sheet.every(period, [*take_sample, *shift_into(slots[1:-1])])
        if waiting:
            sheet.every(period, shift_into(slots[-1:]), first=sheet.derived["first_shown"])
        if windows:
            sheet.every(period, open_window, first=sheet.derived["first_opened"])
        for slot in slots:
            for queue, initial in ((values, self._calibrate(tag[now], now)), (valid, validity(now))):
                sheet.start(queue[slot, now], guess=initial, steady=queue[slot, now] - initial, always=True)
        sheet.report("value", lambda t: values[waiting, t], where=lambda t: valid[waiting, t])
        sheet.report("valid", lambda t: valid[waiting, t])

    def _add_averaging(
        self, block: PyomoBlock, sheet: UnitBuilder, windows: int, tag: PyomoComponent, validity: Rule
    ) -> tuple[Expr, Expr, Assignments]:
        """Add two integrals for each open window: of the tag while it is valid, and of its validity.

        Return the mean over the window that closes now, its valid share, and the assignments that open the next.
        """
        assert self.averaging is not None and self.sample_time is not None
        now, time = sheet.now, sheet.time
        span, period = self.averaging[now], self.sample_time[now]
        integrands: tuple[Rule, Rule] = (lambda t: validity(t) * tag[t], validity)
        block.area = Var(range(2), range(windows), time)
        block.area_growth = DerivativeVar(block.area, wrt=time)

        @block.Constraint(range(2), range(windows), time)
        def area_sum(_: PyomoBlock, kind: int, window: int, t: float) -> Expr:
            return block.area_growth[kind, window, t] == integrands[kind](t) / span

        open_window = []
        for kind, integrand in enumerate(integrands):
            for window in range(windows):
                area = block.area[kind, window, now]
                initial = integrand(now) * (1 - (windows - 1 - window) * period / span)
                sheet.start(area, guess=initial, steady=area - initial, always=True)
                open_window.append((area, block.area[kind, window - 1, now] if window else 0.0))
        total, valid_share = block.area[0, windows - 1, now], block.area[1, windows - 1, now]
        return total / maximum(valid_share, ROUNDING), valid_share, open_window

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
            with collect_problems([]):
                if scale(candidate).dimension == dimension:
                    return candidate
        return dimension.si

    def results(self, context: UnitContext) -> Mapping[str, Reading]:
        unit = ""
        # An unknown tag is this sensor's problem, which `check_in_plant` names, and not its readers'.
        with collect_problems([]):
            unit = self.unit or self._natural_unit(context)
        return {
            "value": Reading(unit, "What the sensor shows; empty if nothing flowed where it measures", default=True),
            "valid": Reading("", "1 while the value has a meaning, otherwise 0"),
        }

    @property
    def dead_time(self) -> float:
        """How old the value is, on average."""
        return (self.delay or 0.0) + (self.sample_time or 0.0) / 2 + (self.averaging or 0.0) / 2

    def structure(self, context: UnitContext) -> SensorStructure:
        if self.sample_time is None:
            return SensorStructure(0, 0)
        waiting = math.floor(self.delay / self.sample_time + ROUNDING) + 1 if self.delay else 0
        return SensorStructure(waiting, math.ceil((self.averaging or 0.0) / self.sample_time - ROUNDING))

    def derived(self, context: UnitContext) -> Mapping[str, float]:
        (waiting, windows), period = self.structure(context), self.sample_time or 0.0
        return {
            "first_shown": max((self.delay or 0.0) - max(waiting - 1, 0) * period, 0.0),
            "first_opened": max(windows * period - (self.averaging or 0.0), 0.0),
            **validity_condition(context.scenario, self.measure),
        }

    def signals(self, context: UnitContext) -> Mapping[str, Signal]:
        if self.sample_time is None:
            return {}
        since, duration = context.scenario.since, context.scenario.duration
        if not self.noise:
            periodic_times("sample_time", self.sample_time, duration, since=since)
            return {}
        return {"noise": white_noise("sample_time", self.noise.seed, context.name, self.sample_time, since, duration)}

    def idealise(self) -> Idealisation | None:
        if self.sample_time is None:
            return None
        noise = ", its noise" if self.noise else ""
        return Idealisation(
            dict.fromkeys(["sample_time", "delay", "averaging", "noise"]),
            f"is continuous, without its sampling{noise} and the {show_time(self.dead_time)} by which its value lagged",
        )

    # Checks

    def check_parameters(self) -> Iterator[Problem]:
        for key in ("delay", "averaging", "noise"):
            if getattr(self, key) and self.sample_time is None:
                yield Problem("sample_time", f'is missing; {key} acts on samples, so give one such as "1 s"')
                return
        for key in ("delay", "averaging"):
            if self.sample_time and (getattr(self, key) or 0) > MOST_PERIODS * self.sample_time:
                yield Problem(key, f"is more than {MOST_PERIODS} samples long, the limit; lengthen sample_time")
        problems: list[Problem] = []
        with collect_problems(problems, "unit"):
            scale(self.unit or "")
        yield from problems

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        unit, what = self._natural_unit(context), f"a reading of {quoted(self.measure)} with this gain"
        if self._measures_itself(context):
            yield Problem("measure", "the sensor measures itself, directly or through others")
            return
        yield from mismatch("bias", self.bias, difference_unit(unit), what)
        yield from mismatch("noise.sd", self.noise.sd if self.noise else None, difference_unit(unit), what)
        yield from mismatch("unit", None if self.unit is None else Quantity(1.0, self.unit), unit, what)
        # This raises an error if the run would take too many samples.
        self.signals(context)

    def _measures_itself(self, context: UnitContext) -> bool:
        units, seen, name = context.scenario.plant.units, [context.name], self.measure.partition(".")[0]
        while isinstance(source := units.get(name), Sensor) and name not in seen:
            seen.append(name)
            name = source.measure.partition(".")[0]
        return name in seen
