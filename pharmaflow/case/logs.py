"""A logged tag as an input that drives the model."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from pharmaflow.case import feeder_logs, log_gaps, weight_logs
from pharmaflow.case.columns import InputColumn, resolve_unit, unit_warnings
from pharmaflow.case.feeder_logs import FeederRates
from pharmaflow.errors import InputError, quoted
from pharmaflow.flowsheet.operating_state import IDLE
from pharmaflow.flowsheet.signals import Array, Signal, snap
from pharmaflow.parameters import Declaration, Label, Measure, Switch
from pharmaflow.quantities import Quantity, Scale, show, show_time

if TYPE_CHECKING:
    from pharmaflow.historian.series import Series

FIRST_SAMPLES, MOST_ODD_SAMPLES, LONGEST_ODD_START = 12, 2, 60.0
"""A start is judged by a dozen samples. It is odd if one or two of them, lasting a minute at most, stand out."""


@dataclass(frozen=True, eq=False)
class LoggedInput:
    """A logged input."""

    where: str
    series: "Series"
    """As logged, before any resampling, which would hide its bad stretches."""
    signal: Signal | None
    """In SI; None for text."""
    labels: list[tuple[float, str]]
    first: Quantity | str | bool
    """The value at the start, as the unit's table would give it."""
    warnings: tuple[str, ...]
    longest_usual_step: float | None
    """None if it is logged on change, so that silence is no fault."""
    frozen: Array = field(default_factory=lambda: np.empty((0, 2)))
    """The periods in which a feeder's noisy log repeats one value."""
    from_first_sample: "LoggedInput | None" = None
    """If its first sample was set aside as odd, the same input with that sample trusted."""
    _outages: dict[float, Array] = field(default_factory=dict)

    def outages(self, duration: float) -> Array:
        """Return the periods of a run in which the log cannot say what the input was."""
        if duration not in self._outages:
            self._outages.clear()
            if self.signal:
                is_zero = self.signal.at(snap(self.series.time)) == 0
                periods = log_gaps.number_outages(self.series, self.longest_usual_step, is_zero, duration)
            else:
                periods = np.minimum(log_gaps.label_outages(self.series, self.longest_usual_step), duration)
            self._outages[duration] = periods[periods[:, 1] > periods[:, 0]]
        return self._outages[duration]


def read_log(
    where: str,
    path: str,
    series: "Series",
    raw: "Series",
    column: InputColumn,
    kind: Declaration,
    given: str | None,
    feeder: FeederRates | None = None,
) -> LoggedInput:
    """Bind a tag to the parameter at `path`.

    `given` is the case's own text for a label, and otherwise its unit. `feeder` is given for a feeder's rate.
    """
    name, warnings = quoted(column.tag), list[str]()
    if raw.is_from_journal:
        # A journal holds each change as the live model took it, so nothing is left to guess or to clear.
        column, feeder = column.changed({"on_change": True, "trust_first": True}), None
    if bad := int((~raw.good).sum()):
        warnings.append(f"{name} is bad in {bad} of its samples; {path} holds its last good value there.")
    if is_weighed := column.from_weight:
        if not feeder:
            raise InputError(f"gives a feeder's rate, which {quoted(path)} is not", where="from_weight")
        series = raw = _rate_from_weight(name, path, raw, column, warnings)
        column = column.changed({"unit": raw.unit})
    if isinstance(kind, Measure):
        unit = resolve_unit(series, column, given if kind.unit is None else kind.unit)
        warnings += unit_warnings(series, column)
        if feeder:
            series, raw = _clear_feeder_log(name, path, series, raw, unit, feeder, warnings)
    time, values = snap(series.time[series.good]), series.values[series.good]
    case_label = given if isinstance(kind, Label) and time[0] > 0 else None
    if time[0] > 0:
        until_then = f"is {quoted(case_label)}, as the case says," if case_label else "takes that value"
        warnings.insert(0, f"{name} has its first good sample at {show_time(time[0])}; {path} {until_then} until then.")
    usual_step = log_gaps.longest_usual_step(raw, column.on_change)
    warnings += log_gaps.gap_warnings(name, path, time, series.period, column.on_change, usual_step)

    # The last sample up to time 0 gives the initial value.
    start = max(int(np.searchsorted(time, 0.0, side="right")) - 1, 0)
    time, values = time[start:], values[start:]
    if isinstance(kind, Label):
        labels = [(float(time[at]), str(values[at])) for at in np.flatnonzero(values[1:] != values[:-1]) + 1]
        if case_label and case_label != values[0]:
            labels.insert(0, (float(time[0]), str(values[0])))
        warnings += [
            f"{name} is bad or missing from {show_time(since)} to {show_time(until)}, and changes meanwhile. "
            "What was fed then may be of either lot; on_change = true would say that missing rows hide no change."
            for since, until in log_gaps.label_outages(raw, usual_step)
        ]
        return LoggedInput(where, raw, None, labels, case_label or str(values[0]), tuple(warnings), usual_step)
    if isinstance(kind, Switch):
        codes = _switch_codes(name, path, values, kind, warnings)
        position = _switch_positions(kind)[int(codes[0])]
        return LoggedInput(where, raw, Signal.steps(codes[0], time, codes), [], position, tuple(warnings), usual_step)
    numbers = _to_si_within_bounds(name, time, values, unit, kind, warnings)
    first = Quantity(numbers[0], unit.text)
    log = LoggedInput(where, raw, Signal.steps(first, time, numbers), [], first, tuple(warnings), usual_step)
    if feeder and usual_step and not is_weighed:
        log = replace(log, frozen=feeder_logs.frozen_periods(time, numbers))
    if column.trust_first or (typical := _typical_start(time, numbers)) is None:
        return log
    warnings.append(
        f"{name} begins with {show(first, unit.text)}, which is out of keeping with the samples after it, so the plant "
        f"starts as though it had been {show(typical, unit.text)}; trust_first = true takes the first sample."
    )
    signal, first = Signal.steps(typical, time, numbers), Quantity(typical, unit.text)
    return replace(log, signal=signal, first=first, warnings=tuple(warnings), from_first_sample=log)


def settle_start(logs: dict[str, LoggedInput], feeds: Mapping[str, float]) -> dict[str, LoggedInput]:
    """Return the logs with their first samples trusted if those show the whole line idle, or about to stop.

    That is a start-up or a stop, and no odd sample. `feeds` are the rates that the case states.
    """
    trusted = {path: log.from_first_sample or log for path, log in logs.items()}

    def running(chosen: Mapping[str, LoggedInput]) -> list[bool]:
        return [bool(chosen[f"{name}.rate"].first if f"{name}.rate" in logs else rate) for name, rate in feeds.items()]

    is_stopping = all(running(trusted)) and not any(running(logs))
    return trusted if is_stopping or not any(running(trusted)) else logs


def _rate_from_weight(name: str, path: str, raw: "Series", column: InputColumn, warnings: list[str]) -> "Series":
    """Return the rate at which a scale's weight falls, with the samples of its refills marked bad."""
    unit = resolve_unit(raw, column, "kg")
    warnings += unit_warnings(raw, column)
    time, weights = raw.time[raw.good], unit.to_si(raw.values[raw.good])
    if len(time) < 3 or not np.diff(time).all():
        raise InputError(f"{name} needs three good samples or more, each with a time of its own, to give a rate")
    weighed = weight_logs.rates_from_weights(time, weights)
    if not np.nansum(weighed.rates) and weights[-1] > weights[0] and len(weighed.refills):
        raise InputError(f"{name} rises and never falls, so it is not the net weight of a feeder that runs")
    if np.isnan(weighed.rates).all():
        raise InputError(f"{name} never falls steadily, so it gives no rate")
    if count := len(weighed.refills):
        first, longest = show_time(weighed.refills[0, 0]), show_time(np.diff(weighed.refills).max())
        warnings.append(
            f"{name} rises or jumps {'once, at' if count == 1 else f'{count} times, first at'} {first}, for up to "
            f"{longest}, as in a refill. {path} holds its last value there; a gate takes what is fed meanwhile as "
            "unknown, unless its max_gap is longer."
        )
    rates = np.full(len(raw.time), np.nan)
    rates[raw.good] = 3600 * weighed.rates
    return replace(raw, unit="kg/h", values=rates, good=np.isfinite(rates))


def _clear_feeder_log(
    name: str, path: str, series: "Series", raw: "Series", unit: Scale, feeder: FeederRates, warnings: list[str]
) -> tuple["Series", "Series"]:
    """Return both series with idle readings at zero, and failed ones marked bad."""
    time, rates = raw.time[raw.good], unit.to_si(raw.values[raw.good])
    running = feeder_logs.running_rate(time, rates, feeder)
    idle_below = IDLE * running if feeder.idle_below is None else feeder.idle_below
    failed = feeder_logs.failed_readings(time, rates, running, idle_below)
    if failed.mean() > 0.5:
        raise InputError(
            f"{name} is {raw.values[raw.good].min():g} at {show_time(time[np.argmin(rates)])}, and below zero in "
            "most of its samples, but a rate cannot be negative; list a failed reading in bad_values"
        )
    if failed.any():
        warnings.append(
            f"{name} is below zero in {failed.sum()} samples from {show_time(time[failed][0])} on, as a scale is "
            f"during a refill. They are taken as bad, and {path} holds its last good value there."
        )
    if (offset := ~failed & (rates <= idle_below) & (rates != 0)).any() and feeder.idle_below is None:
        warnings.append(
            f"{name} is not zero but below {show(idle_below, unit.text, 3)} in {offset.sum()} samples, where the "
            f"feeder is taken as idle, delivering nothing; {path.partition('.')[0]}.idle_below settles that."
        )

    def cleared(one: "Series", bad: Array) -> "Series":
        values = np.where(unit.to_si(one.values) <= idle_below, 0.0, one.values)
        return replace(one, values=np.where(bad, np.nan, values), good=one.good & ~bad)

    bad_samples = np.zeros(len(raw.time), dtype=bool)
    bad_samples[np.flatnonzero(raw.good)[failed]] = True
    # A resampled value that holds a failed reading is bad too.
    bad_blocks = np.zeros(len(series.time), dtype=bool)
    bad_blocks[np.maximum(np.searchsorted(series.time, time[failed], side="right") - 1, 0)] = True
    if not (series.good & ~bad_blocks).any():
        raise InputError(f"{name} is below zero in every resampled period; resample it more finely, or not at all")
    return cleared(series, bad_blocks), cleared(raw, bad_samples)


def _typical_start(time: Array, numbers: Array) -> float | None:
    """Return the level of the samples that follow the first, if the first is out of keeping with them."""
    if len(numbers) < FIRST_SAMPLES:
        return None
    following = numbers[MOST_ODD_SAMPLES:FIRST_SAMPLES]
    level = float(np.median(following))
    # Nearly all of them must agree, so that the start of a ramp is not taken for an odd sample.
    spread = float(np.quantile(np.abs(following - level), 0.8))
    odd = np.abs(numbers[: MOST_ODD_SAMPLES + 1] - level) > max(5 * spread, 0.02 * abs(level))
    is_brief = not odd[-1] and time[np.argmin(odd)] - time[0] <= LONGEST_ODD_START
    return level if odd[0] and is_brief else None


def freeze_warnings(logs: Mapping[str, LoggedInput]) -> Iterator[str]:
    """Warn of a feeder's log that stands still while the other logs vary, as when its link has failed."""
    for path, log in logs.items():
        others = [other.signal.times for other in logs.values() if other is not log and other.signal]
        for since, until in log.frozen.tolist():
            if any(np.diff(np.searchsorted(times, [since, until]))[0] > FIRST_SAMPLES / 2 for times in others):
                yield (
                    f"{quoted(log.series.name)} is frozen at one value from {show_time(since)} to {show_time(until)}, "
                    f"while the other logs vary. {path} is taken as logged, so an upset then would be missed; flag "
                    "those samples bad, or give on_change = true if the tag is stored with a dead band."
                )
                break


def _switch_positions(switch: Switch) -> Sequence[str | bool]:
    return switch.words or (False, True)


def _switch_codes(name: str, path: str, values: np.ndarray, switch: Switch, warnings: list[str]) -> np.ndarray:
    """Return the number of the switch's position at each sample, whether the tag holds words or numbers."""
    positions = _switch_positions(switch)
    codes = {str(word).lower(): code for code, word in enumerate(positions)}
    if values.dtype == object:
        # A control system abbreviates: AUTO, MAN.
        prefixes = {word[:size]: code for word, code in codes.items() for size in range(3, len(word))} | codes
        values = np.array([prefixes.get(text.lower(), -1) for text in values])
    elif switch.words:
        meanings = ", ".join(f"{code} as {word}" for word, code in codes.items())
        warnings.append(f"{name} holds numbers, which {path} takes thus: {meanings}. Systems differ; check it.")
    if not np.isin(values, range(len(positions))).all():
        raise InputError(f"{name} must hold only {', '.join(codes)}, or their numbers from 0")
    return values


def switch_position(switch: Switch, value: object) -> str | bool:
    """Return the position that one word or number stands for."""
    values = np.array([value], dtype=object if isinstance(value, str) else float)
    return _switch_positions(switch)[int(_switch_codes("it", "", values, switch, [])[0])]


def _to_si_within_bounds(
    name: str, time: Array, values: Array, unit: Scale, measure: Measure, warnings: list[str]
) -> Array:
    """Convert the samples to SI, clip noise just below zero, and refuse a value beyond the parameter's bounds."""
    numbers = unit.to_si(values, difference=measure.difference)
    if measure.least == 0 and (negative := numbers < 0).any():
        if numbers.min() < -0.1 * max(numbers.max(), 0.0):
            when = show_time(time[np.argmin(numbers)])
            raise InputError(
                f"{name} is {values.min():g} at {when}, but cannot be negative; list a failed reading in bad_values"
            )
        warnings.append(f"{name} is a little below zero in {negative.sum()} samples, which are taken as zero.")
        numbers = np.maximum(numbers, 0.0)
    for extreme in (np.argmin(numbers), np.argmax(numbers)):
        if broken := measure.broken_bound(numbers[extreme], unit.text):
            raise InputError(f"{name} is {values[extreme]:g} at {show_time(time[extreme])}, but {broken}")
    return numbers
