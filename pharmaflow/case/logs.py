"""A logged tag as an input that drives the model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pharmaflow.case.columns import InputColumn, resolve_unit, unit_warnings
from pharmaflow.errors import InputError, quoted
from pharmaflow.flowsheet.signals import Array, Signal, snap
from pharmaflow.parameters import Declaration, Label, Measure, Switch
from pharmaflow.quantities import Quantity, Scale, show_time

if TYPE_CHECKING:
    from pharmaflow.historian.series import Series

LONG_GAP = 10
"""In sampling periods."""
FEW_STEPS, MANY_STEPS = 5, 30
EVEN_FRACTION = 0.75
HEARTBEATS = 5
"""A longest step that recurs this often is a historian's heartbeat, and no outage."""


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
    """The first good value, as the unit's table would give it."""
    warnings: tuple[str, ...]
    longest_usual_step: float | None
    """Its longest usual step; None if it is logged on change, so that silence is no fault."""


def _longest_usual_step(raw: "Series", on_change: bool | None) -> float | None:
    """Return the longest usual step of a periodic log, or None for a log that is written on change.

    Stamps may jitter, be rounded or come in twins, and rows may be dropped.
    """
    if on_change or not (period := raw.period):
        return None
    steps = np.diff(raw.time)
    steps = steps[steps > period / 10]
    long_step = float(np.quantile(steps, 0.9, method="lower"))
    if on_change is None and len(steps) < FEW_STEPS:
        return None
    if on_change is None and np.sum(steps > steps.max() - period) >= HEARTBEATS and steps.max() > 5 * long_step:
        return float(steps.max())
    if len(steps) >= MANY_STEPS and long_step <= 2.5 * period:
        return long_step
    return period if on_change is False or np.mean(np.abs(steps - period) < period / 2) >= EVEN_FRACTION else None


def _gap_warnings(
    name: str, path: str, time: Array, period: float | None, column: InputColumn, longest_usual_step: float | None
) -> list[str]:
    steps = np.diff(time)
    if column.on_change or not period or not len(steps):
        return []
    longest = int(np.argmax(steps))
    if steps[longest] <= LONG_GAP * period:
        return []
    since, until = show_time(time[longest]), show_time(time[longest + 1])
    gap = f"The longest gap in {name} is from {since} to {until}; {path} holds its last good value through it."
    if not longest_usual_step or longest_usual_step > LONG_GAP * period:
        return [f"{gap} The tag is taken as logged on change; on_change = true or false settles that."]
    return [gap]


def read_log(
    where: str,
    path: str,
    series: "Series",
    raw: "Series",
    column: InputColumn,
    kind: Declaration,
    given: str | None,
) -> LoggedInput:
    """Bind a tag to the parameter at `path`. `given` is the case's own text for a label, and otherwise its unit."""
    time, values, name = snap(series.time[series.good]), series.values[series.good], quoted(column.tag)
    warnings = []
    case_label = given if isinstance(kind, Label) and time[0] > 0 else None
    if time[0] > 0:
        until_then = f"is {quoted(case_label)}, as the case says," if case_label else "takes that value"
        warnings.append(f"{name} has its first good sample at {show_time(time[0])}; {path} {until_then} until then.")
    if bad := int((~raw.good).sum()):
        warnings.append(f"{name} is bad in {bad} of its samples; {path} holds its last good value there.")
    longest_usual_step = _longest_usual_step(raw, column.on_change)
    warnings += _gap_warnings(name, path, time, series.period, column, longest_usual_step)

    # The last sample up to time 0 gives the initial value.
    start = max(int(np.searchsorted(time, 0.0, side="right")) - 1, 0)
    time, values = time[start:], values[start:]
    if isinstance(kind, Label):
        labels = _label_changes(name, time, values, raw, warnings)
        if case_label and case_label != values[0]:
            labels.insert(0, (float(time[0]), str(values[0])))
        return LoggedInput(where, raw, None, labels, case_label or str(values[0]), tuple(warnings), longest_usual_step)
    if isinstance(kind, Switch):
        codes = _switch_codes(name, path, values, kind, warnings)
        position = _switch_positions(kind)[int(codes[0])]
        return LoggedInput(
            where, raw, Signal.steps(codes[0], time, codes), [], position, tuple(warnings), longest_usual_step
        )
    unit = resolve_unit(series, column, given if kind.unit is None else kind.unit)
    warnings += unit_warnings(series, column)
    numbers = _to_si_within_bounds(name, time, values, unit, kind, warnings)
    first = Quantity(numbers[0], unit.text)
    return LoggedInput(where, raw, Signal.steps(first, time, numbers), [], first, tuple(warnings), longest_usual_step)


def _label_changes(
    name: str, time: Array, texts: np.ndarray, raw: "Series", warnings: list[str]
) -> list[tuple[float, str]]:
    """Return the time and the new text of each change, and warn of any change that bad samples hide."""
    changes = np.flatnonzero(texts[1:] != texts[:-1]) + 1
    for index in changes:
        before, after = time[index - 1], time[index]
        first, end = np.searchsorted(raw.time, [before, after])
        if not raw.good[first:end].all():
            warnings.append(
                f"{name} is bad from {show_time(before)} to {show_time(after)}, and changes at some time between. "
                f"The change is taken at the end, so earlier product may hold {quoted(texts[index])} too."
            )
    return [(float(time[index]), str(texts[index])) for index in changes]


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
