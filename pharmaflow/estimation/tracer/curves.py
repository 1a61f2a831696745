"""The measured curves of a tracer test, each on a clock that starts when its tracer went in."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any, Literal, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from pydantic import BeforeValidator

from pharmaflow import historian
from pharmaflow.errors import InputError, Problem, errors_in_source, quoted
from pharmaflow.estimation.tracer.baseline import settled_since
from pharmaflow.historian.export import Export
from pharmaflow.historian.options import ReadOptions
from pharmaflow.historian.series import Series
from pharmaflow.quantities import Quantity, quantity, show_time
from pharmaflow.rtd.base import Array

FEWEST_SAMPLES = 4

Source: TypeAlias = Any
"""A file's path or a DataFrame, or a list of them, which the historian's reader checks."""
GivenTime: TypeAlias = Any
"""A time as the user gave it: a quantity, its text, or a time stamp."""
_Option = TypeVar("_Option")


def _as_list(given: object) -> Sequence[object]:
    return given if isinstance(given, list | tuple) else [given]


_Names = Annotated[tuple[str, ...], BeforeValidator(_as_list)]
_Times = Annotated[tuple[GivenTime, ...], BeforeValidator(_as_list)]


class TracerOptions(ReadOptions):
    """The options of `rtd fit`, beside those of the reader."""

    signal: _Names = ()
    """The outlet's column. Several are replicates."""
    start: _Times = ()
    """When the tracer went in: one time for all replicates, or one for each."""
    since: _Times = ()
    """The first time to use. By default, the start of the settled stretch just before the tracer went in."""
    end: _Times = ()
    """The last time to use, on the same clock as `start`."""
    test: Literal["pulse", "step"] = "pulse"
    """How the tracer was added. Either may go up or down."""
    inlet: _Names = ()
    """A column that measures the tracer at the inlet."""
    model: Literal[
        "best",
        "tanks",
        "stirred-tank",
        "unequal-tanks",
        "dispersion",
        "open-dispersion",
        "laminar",
        "convection",
        "parallel",
    ] = "best"
    """The model to fit."""
    baseline: Literal["constant", "drift"] = "constant"
    """What the signal would be without tracer: one fitted constant, or a fitted straight line."""

    def check_parameters(self) -> Iterator[Problem]:
        yield from super().check_parameters()
        if both := set(self.signal) & set(self.inlet):
            yield Problem("inlet", f"{quoted(min(both))} cannot be both the inlet and the signal")


@dataclass(frozen=True, eq=False)
class TracerCurve:
    """One replicate's good samples, in the file's own unit. `time` is negative before the tracer went in."""

    name: str
    unit: str
    time: Array
    values: Array
    pulse: bool
    inlet: "TracerCurve | None" = None

    @cached_property
    def smooth(self) -> Array:
        """The values without lone spikes, for first guesses."""
        if len(self.values) < 40:
            return self.values
        medians = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(self.values, 2, "reflect"), 5), axis=1)
        # If the spikes dwarf all else, they are the response.
        return medians if 5 * np.ptp(medians) > np.ptp(self.values) else self.values

    @cached_property
    def height(self) -> float:
        return float(np.ptp(self.smooth))

    @cached_property
    def final_level(self) -> float:
        return float(np.mean(self.values[self.time >= 0.95 * self.time[-1]]))

    @cached_property
    def responds_at_start(self) -> bool:
        """Whether a sample at the very instant of a pulse already shows it, as a stirred tank's may."""
        at_start, before = self.values[self.time == 0], self.values[self.time < 0]
        if not (self.pulse and len(at_start)):
            return False
        if len(before):
            return bool(abs(at_start[0] - np.median(before)) > 0.5 * self.height)
        return bool(at_start[0] - self.final_level > 0.6 * self.height)

    @cached_property
    def level(self) -> float | None:
        """The mean of the samples up to the start, if there are any."""
        before = self.values[self.time < 0 if self.responds_at_start else self.time <= 0]
        return float(before.mean()) if len(before) else None

    @cached_property
    def rise(self) -> Array:
        """A rough response: 0 at the baseline, and 1 at the peak of a pulse or the end of a step."""
        baseline = self.level
        if baseline is None:
            baseline = min(self.smooth[0], self.final_level) if self.pulse else self.smooth[0]
        return (self.smooth - baseline) * self.direction / self.height

    @cached_property
    def direction(self) -> float:
        """1 if the tracer raises the signal, −1 if it lowers it."""
        first = self.smooth[0] if self.level is None else self.level
        if not self.pulse:
            return 1.0 if self.final_level >= first else -1.0
        baseline = first if self.level is not None else min(first, self.final_level)
        return 1.0 if self.smooth.max() - baseline >= baseline - self.smooth.min() else -1.0

    def as_test(self, pulse: bool) -> "TracerCurve":
        return replace(self, pulse=pulse)


def read_curves(source: Source, options: TracerOptions) -> tuple[list[TracerCurve], list[Export], list[str]]:
    """The replicates, the files that they came from, and what the user should know about them."""
    sources = source if isinstance(source, list | tuple) else [source]
    if not sources:
        raise InputError("give at least one file")
    # Samples that share a time are tablets assayed together.
    exports = [historian.read(one, **{"repeats": "mean"} | options.for_reading()) for one in sources]
    outlets = [(export, tag) for export in exports for tag in _find_outlets(export, options)]
    # Several starts on one column are tests run one after another.
    consecutive = len(outlets) == 1 and len(options.start) > 1
    outlets *= len(options.start) if consecutive else 1
    starts, firsts, ends = (
        _one_per_curve(getattr(options, key), len(outlets), key) for key in ("start", "since", "end")
    )
    inlets = _one_per_curve(options.inlet * (len(exports) if len(options.inlet) > 1 else 1), len(outlets), "inlet")
    warnings = [warning for export in exports for warning in export.warnings]
    curves = []
    for index, (export, tag) in enumerate(outlets):
        with errors_in_source(export.name):
            start = _read_time(starts[index], export, "start", 0.0)
            since, until = -np.inf, _read_time(ends[index], export, "end", np.inf)
            name = f"{export.name}: {tag.name}" if len(exports) > 1 else tag.name
            if consecutive:
                since, until = _test_window(start, [_read_time(other, export, "start", 0.0) for other in starts], until)
                name += f" from {show_time(start)}"
            since = max(since, _read_time(firsts[index], export, "since", -np.inf))
            if since > start and starts[index] is None and not inlets[index]:
                raise InputError("leaves out the start, which is 0 by default; give --start too", where="--since")
            curve = _cut_curve(name, tag, options, start, since, until)
            if firsts[index] is None and (settled := _find_settled(curve, options)) > -np.inf:
                warnings.append(
                    f"{quoted(name)} had not settled until {show_time(start + settled)}, so the "
                    f"{np.sum(curve.time < settled)} samples before that are no part of its baseline, and are left "
                    "out; --since settles which samples count."
                )
                since = start + (settled + curve.time[curve.time < settled][-1]) / 2
                curve = _cut_curve(name, tag, options, start, since, until)
            if inlet_name := inlets[index]:
                inlet = export.tag(inlet_name)
                curve = replace(curve, inlet=_cut_curve(inlet.name, inlet, options, start, since, until))
            elif starts[index] is None and export.origin is not None:
                warnings.append(
                    f"{export.name} has clock times and no --start was given, so the tracer is taken to have gone in "
                    "at its first stamp. Any wait before the injection is counted as residence time."
                )
        warnings += _check_late_start(curve, export, tag)
        if bad := int(np.sum(~tag.good)):
            warnings.append(f"{bad} bad samples of {quoted(tag.name)} are left out.")
        curves.append(curve)
    if len({(export.sha256, curve.name) for (export, _), curve in zip(outlets, curves, strict=True)}) < len(curves):
        raise InputError("the same curve is given twice, which would count its samples twice")
    return curves, exports, list(dict.fromkeys(warnings))


def _find_settled(curve: TracerCurve, options: TracerOptions) -> float:
    return settled_since(curve.time, curve.values, pulse=curve.pulse, drifts=options.baseline == "drift")


def _check_late_start(curve: TracerCurve, export: Export, tag: Series) -> list[str]:
    """Warn of a long wait before the first sample.

    A start on the wrong day or in the wrong zone fits as well as the right one, with a longer delay.
    """
    if curve.time[0] <= 3 * np.median(np.diff(np.unique(curve.time))):
        return []
    at = show_time(first := float(tag.time[tag.good][0]))
    if export.origin is not None:
        at = f"{export.origin + pd.Timedelta(seconds=first):{'%Y-%m-%d ' * export.dated}%H:%M:%S %Z}".strip()
    return [
        f"The first sample of {quoted(curve.name)}, at {at}, comes {show_time(curve.time[0])} after the tracer went "
        "in, and all of that wait is counted as residence time. Check --start."
    ]


def _find_outlets(export: Export, options: TracerOptions) -> list[Series]:
    if options.signal:
        return [export.tag(name) for name in options.signal]
    inlets = [export.tag(name) for name in options.inlet]
    numbers = {name: tag for name, tag in export.tags.items() if not tag.is_text and tag not in inlets}
    changing = {name: tag for name, tag in numbers.items() if len(np.unique(tag.values[tag.good])) > 1} or numbers
    if len(changing) != 1:
        choices = ", ".join(map(quoted, list(changing)[:15]))
        cause = f"say which column holds the tracer: {choices}" if changing else "no column of numbers is left to fit"
        raise InputError(cause, where="--signal", source=export.name)
    return list(changing.values())


def _one_per_curve(given: Sequence[_Option], count: int, key: str) -> list[_Option | None]:
    if len(given) not in (0, 1, count):
        cause = f"{len(given)} were given for {count} curves; give one for all, or one for each"
        raise InputError(cause, where=f"--{key}")
    return list(given) if len(given) == count else [given[0] if given else None] * count


def _test_window(start: float, starts: list[float], until: float) -> tuple[float, float]:
    """One test's stretch of a log: the last twentieth of each gap is the next test's baseline."""
    since = max((start - (start - other) / 20 for other in starts if other < start), default=-np.inf)
    return since, min([until, *(other - (other - start) / 20 for other in starts if other > start)])


def _read_time(given: GivenTime, export: Export, key: str, default: float) -> float:
    """A time on the file's clock, from a quantity or from a stamp."""
    if given is None:
        return default
    if isinstance(given, Quantity) or ":" not in str(given):
        try:
            return float(quantity(given, "s"))
        except InputError as error:
            raise InputError(error.under(f"--{key}")) from None
    return _read_stamp(given, export, key)


def _read_stamp(given: GivenTime, export: Export, key: str) -> float:
    """Convert a clock time, with or without its date, to seconds from the file's first stamp."""
    if export.origin is None:
        raise InputError('the file counts elapsed time, so give a time such as "90 s"', where=f"--{key}")
    origin, text = export.origin.tz_localize(None), str(given).strip()
    undated = text.index(":") <= 2
    if undated:
        with_two_digit_hour = text.zfill(len(text) + 2 - text.index(":"))
        text = f"{origin.date()} {with_two_digit_hour}"
    try:
        stamp = pd.to_datetime(text, format="ISO8601")
        if undated and stamp < origin - pd.Timedelta(hours=12):
            stamp += pd.Timedelta(days=1)
        stamp = stamp if stamp.tzinfo else stamp.tz_localize(export.origin.tzinfo)
    except (ValueError, TypeError):
        cause = f'{quoted(given)} is not a time such as "90 s", "14:05:30" or "2026-03-01 14:05:30"'
        raise InputError(cause, where=f"--{key}") from None
    if stamp.tzinfo and not export.origin.tzinfo:
        remedy = " or give --time-zone" if export.dated else ""
        cause = f"{quoted(given)} has a UTC offset, but the file's stamps are local; leave the offset out{remedy}"
        raise InputError(cause, where=f"--{key}")
    return (stamp - export.origin).total_seconds()


def _cut_curve(name: str, tag: Series, options: TracerOptions, start: float, since: float, until: float) -> TracerCurve:
    if tag.is_text:
        raise InputError(f"{quoted(tag.name)} holds text, not numbers")
    if until <= start:
        raise InputError(f"must be later than the start, {show_time(start)}", where="--end")
    used = tag.good & (tag.centres >= since) & (tag.centres <= until)
    time, values = tag.centres[used] - start, tag.values[used].astype(float)
    # Minutes or day fractions, rounded in the file, leave the sample at the start a hair to one side of it.
    if len(steps := np.diff(np.unique(time))):
        time[np.abs(time) < 1e-3 * np.median(steps)] = 0.0
    if (count := len(np.unique(time[time > 0]))) < FEWEST_SAMPLES:
        span = f"; its samples run from {show_time(tag.time[0])} to {show_time(tag.time[-1])}" if len(tag.time) else ""
        raise InputError(f"{quoted(tag.name)} has {count} good samples after {show_time(start)}, too few to fit{span}")
    if np.ptp(values) == 0:
        raise InputError(f"{quoted(tag.name)} never changes, so it shows no tracer")
    return TracerCurve(name, tag.unit or "", time, values, options.test == "pulse")
