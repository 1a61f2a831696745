"""A logged tag as an input that drives the model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pharmaflow.case.columns import InputColumn, scale_of, unit_doubts
from pharmaflow.errors import InputError, quoted
from pharmaflow.flowsheet.signals import Array, Signal, snapped
from pharmaflow.parameters import Label, Switch
from pharmaflow.quantities import Quantity, show_time

if TYPE_CHECKING:
    from pharmaflow.historian.series import Series

LONG_GAP = 10
"""In sampling periods."""
FEW_STEPS, MANY_STEPS = 5, 30
EVEN = 0.75
HEARTBEATS = 5
"""A longest step that recurs this often is a historian's heartbeat, and no outage."""


@dataclass(frozen=True, eq=False)
class Log:
    """A logged input."""

    where: str
    series: "Series"
    """As logged, before any resampling, which would hide its bad stretches."""
    signal: Signal | None
    """In SI; None for text."""
    labels: list[tuple[float, str]]
    first: Any
    """The first good value, as the unit's table would give it."""
    warnings: tuple[str, ...]
    pace: float | None
    """Its longest usual step; None if it is logged on change, so that silence is no fault."""


def _pace(raw: "Series", on_change: bool | None) -> float | None:
    """The longest step that is usual in a log that is written by the clock; None for one that is written on change.

    Stamps may jitter, be rounded or come in twins, and rows may be dropped.
    """
    if on_change or not (period := raw.period):
        return None
    steps = np.diff(raw.time)
    steps = steps[steps > period / 10]
    longer = float(np.quantile(steps, 0.9, method="lower"))
    if on_change is None and len(steps) < FEW_STEPS:
        return None
    if on_change is None and np.sum(steps > steps.max() - period) >= HEARTBEATS and steps.max() > 5 * longer:
        return float(steps.max())
    if len(steps) >= MANY_STEPS and longer <= 2.5 * period:
        return longer
    return period if on_change is False or np.mean(np.abs(steps - period) < period / 2) >= EVEN else None


def _gaps(name: str, path: str, time: Array, usual: float | None, column: InputColumn, pace: float | None) -> list[str]:
    steps = np.diff(time)
    if column.on_change or not (usual and len(steps)) or steps[longest := int(np.argmax(steps))] <= LONG_GAP * usual:
        return []
    since, until = show_time(time[longest]), show_time(time[longest + 1])
    gap = f"The longest gap in {name} is from {since} to {until}; {path} holds its last good value through it."
    if not pace or pace > LONG_GAP * usual:
        return [f"{gap} The tag is taken as logged on change; on_change = true or false settles that."]
    return [gap]


def read_log(
    where: str, path: str, series: "Series", raw: "Series", column: InputColumn, kind: Any, given: str | None
) -> Log:
    """`given` is the case's own text for a label, and otherwise the unit of its own value."""
    time, values, name = snapped(series.time[series.good]), series.values[series.good], quoted(column.tag)
    warnings = []
    stated = given if isinstance(kind, Label) and time[0] > 0 else None
    if time[0] > 0:
        until_then = f"is {quoted(stated)}, as the case says," if stated else "takes that value"
        warnings.append(f"{name} has its first good sample at {show_time(time[0])}; {path} {until_then} until then.")
    if bad := int((~raw.good).sum()):
        warnings.append(f"{name} is bad in {bad} of its samples; {path} holds its last good value there.")
    pace = _pace(raw, column.on_change)
    warnings += _gaps(name, path, time, series.period, column, pace)
    # What was logged up to the start decides the start.
    begun = max(int(np.searchsorted(time, 0.0, side="right")) - 1, 0)
    time, values = time[begun:], values[begun:]
    if isinstance(kind, Label):
        changes = np.flatnonzero(values[1:] != values[:-1]) + 1
        labels = [(float(time[at]), str(values[at])) for at in changes]
        warnings += [
            f"{name} is bad from {show_time(time[at - 1])} to {show_time(time[at])}, and changes at some time between. "
            f"The change is taken at the end, so earlier product may hold {quoted(values[at])} too."
            for at in changes
            if not raw.good[slice(*np.searchsorted(raw.time, time[at - 1 : at + 1]))].all()
        ]
        if stated and stated != values[0]:
            labels.insert(0, (float(time[0]), str(values[0])))
        return Log(where, raw, None, labels, stated or str(values[0]), tuple(warnings), pace)
    if isinstance(kind, Switch):
        choices: Sequence[Any] = kind.words or (False, True)
        codes = {str(word).lower(): code for code, word in enumerate(choices)}
        # A control system abbreviates: AUTO, MAN.
        starts = {word[:size]: code for word, code in codes.items() for size in range(3, len(word))} | codes
        numbers = np.array([starts.get(text.lower(), -1) for text in values]) if series.is_text else values
        if kind.words and not series.is_text:
            meanings = ", ".join(f"{code} as {word}" for word, code in codes.items())
            warnings.append(f"{name} holds numbers, which {path} takes thus: {meanings}. Systems differ; check it.")
        if not np.isin(numbers, range(len(choices))).all():
            raise InputError(f"{name} must hold only {', '.join(codes)}, or their numbers from 0")
        return Log(
            where, raw, Signal.steps(numbers[0], time, numbers), [], choices[int(numbers[0])], tuple(warnings), pace
        )
    used = scale_of(series, column, given if kind.unit is None else kind.unit)
    warnings += unit_doubts(series, column)
    numbers = used.to_si(values, difference=kind.difference)
    if kind.least == 0 and (below := numbers < 0).any():
        if numbers.min() < -0.1 * max(numbers.max(), 0.0):
            at = show_time(time[np.argmin(numbers)])
            raise InputError(
                f"{name} is {values.min():g} at {at}, but cannot be negative; list a failed reading in bad_values"
            )
        warnings.append(f"{name} is a little below zero in {below.sum()} samples, which are taken as zero.")
        numbers = np.maximum(numbers, 0.0)
    for extreme in (np.argmin(numbers), np.argmax(numbers)):
        if broken := kind.broken_bound(numbers[extreme], used.text):
            raise InputError(f"{name} is {values[extreme]:g} at {show_time(time[extreme])}, but {broken}")
    first = Quantity(numbers[0], used.text)
    return Log(where, raw, Signal.steps(first, time, numbers), [], first, tuple(warnings), pace)
