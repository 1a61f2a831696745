"""One tag's cells as a Series: good told from bad, in order of time, with one sample at each."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from pharmaflow.errors import InputError, quoted
from pharmaflow.historian.cells.headings import is_lot_heading, key
from pharmaflow.historian.cells.values import is_fault
from pharmaflow.historian.formats.grid import ReadNotes, list_some, pluralise
from pharmaflow.historian.layout.numbers import Numbers
from pharmaflow.historian.options import ReadOptions, option
from pharmaflow.historian.quality.flags import Flags
from pharmaflow.historian.series import NEARLY, Series, usual_step

EMPTY = "empty cell"
# Instruments write 9.9e37 or the largest single-precision number for an overload.
OVERLOAD = 1e30
SENTINELS = (-9999.0, -999.0, -999.25, -99999.0, -32768.0, 9999.0, 99999.0, 32767.0, 65535.0)


@dataclass(frozen=True)
class TagCells:
    """One tag's rows, oldest first."""

    name: str
    heading: str
    unit: str | None
    time: np.ndarray
    numbers: Numbers
    texts: Callable[[], np.ndarray]
    flags: Sequence[Flags]
    shares_rows: bool
    """True in a wide table, where an empty cell may only mean that the row is another tag's."""
    typed_text: bool
    """True where the historian itself stores the tag as text."""
    batch: str = ""


@dataclass
class SeriesBuilder:
    options: ReadOptions
    account: ReadNotes
    _repeats: Counter[str] = field(default_factory=Counter)
    _conflicts: dict[str, Counter[str]] = field(default_factory=dict)

    def series(self, cells: TagCells, *, as_text: bool) -> Series:
        """Build a tag's series, marking each bad sample and counting the reasons."""
        faults: Counter[str] = Counter()
        good = cells.numbers.filled.copy()
        for flags in cells.flags:
            _mark_bad_by_code(flags.codes, flags.reasons, good, faults)
        as_text = as_text or (is_lot_heading(cells.name) and not cells.unit) or self._holds_text(cells)
        if as_text:
            values, unit = cells.texts(), cells.unit
            if cells.numbers.odd is not None:
                reasons = [word if is_fault(word) else "" for word in cells.numbers.words]
                _mark_bad_by_code(cells.numbers.odd + 1, ["", *reasons], good, faults)
        else:
            values, unit = cells.numbers.values, self._mark_words_bad(cells, good, faults)
            for number in self.options.bad_values:
                _mark_bad(values == number, f"{number:g}", good, faults)
            self._check_extremes(cells.name, values, good, faults)
            self._check_percentages(cells, values[good] if self.account.formats_unknown else values[:0])
        time, filled = cells.time, cells.numbers.filled
        if not filled.all():
            kept = _sample_rows(cells, as_text=as_text)
            faults[EMPTY] += int(np.count_nonzero(kept & ~filled))
            time, values, good = time[kept], values[kept], good[kept]
        if not good.all():
            values = np.where(good, values, None if as_text else np.nan)  # type: ignore[arg-type]
        empty = len(cells.time) - len(time)
        time, values, good = self._sort_and_merge(cells.name, time, values, good)
        return Series(cells.name, unit, time, values, good, cells.heading, dict(+faults), empty)

    def _holds_text(self, cells: TagCells) -> bool:
        """Return whether a tag is text: most of its cells are words, and not words for a failed reading."""
        numbers = cells.numbers
        if numbers.odd is None:
            return False
        codes, counts = np.unique(numbers.odd[numbers.filled & np.isnan(numbers.values)], return_counts=True)
        word_count = sum(count for code, count in zip(codes, counts, strict=True) if not is_fault(numbers.words[code]))
        number_count = int(np.count_nonzero(~np.isnan(numbers.values)))
        # A few words repeated among many different numbers are an instrument's states.
        varied = word_count > number_count and len(np.unique(numbers.values[~np.isnan(numbers.values)])) > 2 * len(
            codes
        )
        if word_count > number_count > 0 and not varied:
            self.account.warn(
                f"{quoted(cells.name)} was read as text, though {pluralise(number_count, 'cell')} held a number."
            )
        return bool(word_count > number_count and not varied)

    def _mark_words_bad(self, cells: TagCells, good: np.ndarray, faults: Counter[str]) -> str | None:
        """Mark the words among the numbers, and numbers in another unit, as bad. Return the tag's unit."""
        numbers, unit = cells.numbers, cells.unit
        if numbers.odd is None:
            return unit
        _mark_bad_by_code(np.where(np.isnan(numbers.values), numbers.odd + 1, 0), ["", *numbers.words], good, faults)
        if any(numbers.units):
            unit_counts: Counter[str] = Counter()
            for text, count in zip(("", *numbers.units), np.bincount(numbers.odd[good] + 1), strict=False):
                unit_counts[text] += count
            unit = unit or max(unit_counts, key=unit_counts.__getitem__, default="") or None
            signature = (key(unit or ""), "%" in (unit or ""))
            # A bare % agrees with any kind of percentage, such as % w/w.
            accepted = ("", "%") if signature[1] else ("",)
            reasons = [
                "" if text in accepted or (key(text), "%" in text) == signature else f"in {text}"
                for text in numbers.units
            ]
            _mark_bad_by_code(numbers.odd + 1, ["", *reasons], good, faults)
        return unit

    def _check_percentages(self, cells: TagCells, values: np.ndarray) -> None:
        if "%" in (cells.unit or "") and not any(cells.numbers.units) and 0 < np.abs(values).max(initial=0) < 2:
            self.account.warn(
                f"{quoted(cells.name)} was read as at most {np.abs(values).max():.3g} %. If its cells show 100 times "
                "that, they are formatted as percentages: save the workbook as xlsx or CSV."
            )

    def _check_extremes(self, name: str, values: np.ndarray, good: np.ndarray, faults: Counter[str]) -> None:
        low, high = np.fmin.reduce(values, initial=0), np.fmax.reduce(values, initial=0)
        if max(-low, high) >= OVERLOAD:
            _mark_bad(np.abs(values) >= OVERLOAD, "overload", good, faults)
        for extreme in (low, high):
            if extreme in SENTINELS and (good & (values == extreme)).any():
                others = values[good & (values != extreme)]
                if not len(others) or np.abs(others).max() < abs(extreme) / 2:
                    self.account.warn(
                        f"{quoted(name)} holds {extreme:g}, which was counted as good; if it stands for a failed "
                        f"reading, list it in {option('bad_values')}."
                    )

    def _sort_and_merge(
        self, name: str, time: np.ndarray, values: np.ndarray, good: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        steps = np.diff(time)
        if len(steps) and steps.min() < 0:
            order = np.argsort(time, kind="stable")
            time, values, good = time[order], values[order], good[order]
            steps = np.diff(time)
        if not len(steps) or steps.min() > (tolerance := min(NEARLY * usual_step(steps), 0.5)):
            return time, values, good
        if self.options.repeats == "keep":
            return time, values, good
        duplicates = (steps <= tolerance) & ((values[1:] == values[:-1]) | ~(good[1:] | good[:-1]))
        starts = np.flatnonzero(np.append(True, (steps > 0) & ~duplicates))
        # The last good sample at each time, or a bad one if there is no other.
        last = np.maximum(np.maximum.reduceat(np.where(good, np.arange(len(time)), -1), starts), starts)
        merged = values[last]
        differing = int(np.count_nonzero((steps == 0) & ~duplicates))
        # Samples that agree are lost to no one, but a coarse clock or a missed column of names mixes different ones.
        loses_most = len(starts) < len(time) / 2 and differing > min(len(starts), len(time) / 4)
        if loses_most and not self.options.repeats and values.dtype != object:
            raise InputError(
                f"{len(time):,} samples of {quoted(name)} have only {len(starts):,} different times, so most would "
                f"be merged. If the stamps are coarser than the logging, give {option('period')} or another "
                f"{option('time')}; for replicates, give {option('repeats')} as mean; if a column tells the rows "
                f"apart, give {option('select')}, or {option('layout')} as long"
            )
        if values.dtype != object and self._should_average(values, starts, differing):
            with np.errstate(invalid="ignore"):
                merged = np.add.reduceat(np.where(good, values, 0), starts) / np.add.reduceat(good * 1, starts)
            self._conflicts.setdefault("their mean", Counter())[name] += differing
        elif differing:
            self._conflicts.setdefault("the last good one", Counter())[name] += differing
        self._repeats[name] += int(np.count_nonzero(duplicates))
        return time[starts], merged, good[last]

    def _should_average(self, values: np.ndarray, starts: np.ndarray, differing: int) -> bool:
        if self.options.repeats or not differing:
            return self.options.repeats == "mean" and bool(differing)
        # Replicates and a coarse clock repeat most times. So does a trend drawn in steps, but it repeats values too.
        in_steps = np.count_nonzero(values[starts[1:]] == values[starts[1:] - 1]) > 0.9 * (len(starts) - 1)
        return differing >= len(starts) / 2 and not in_steps

    def finish(self) -> None:
        """Warn of the samples that were merged."""
        if repeats := +self._repeats:
            self.account.warn(
                "Samples that repeat the one before, in value and exactly or nearly in time, were counted once: "
                f"{_describe_counts(repeats)}."
            )
        for kept, counts in self._conflicts.items():
            self.account.warn(
                f"Some samples share a time but differ in value, and {kept} was kept: {_describe_counts(counts)}. "
                f"See {option('repeats')}; if the stamps are coarser than the logging, give {option('period')}."
            )


def _describe_counts(counts: Counter[str]) -> str:
    return list_some([f"{count:,} of {quoted(name)}" for name, count in counts.items()])


def _mark_bad(rows: np.ndarray, reason: str, good: np.ndarray, faults: Counter[str]) -> None:
    if count := int(np.count_nonzero(rows & good)):
        faults[reason] += count
        good[rows] = False


def _mark_bad_by_code(codes: np.ndarray, reasons: Sequence[str], good: np.ndarray, faults: Counter[str]) -> None:
    failed = np.array([bool(reason) for reason in reasons])[codes] & good
    for code, count in zip(*np.unique(codes[failed], return_counts=True), strict=True):
        faults[reasons[code]] += int(count)
    good[failed] = False


def _sample_rows(cells: TagCells, *, as_text: bool) -> np.ndarray:
    """Return which rows are samples of the tag. An empty cell among them is a bad sample."""
    filled = cells.numbers.filled
    if not cells.shares_rows:
        return np.ones(len(filled), dtype=bool)
    return filled if as_text else filled | _missed_samples(cells.time, filled)


def _missed_samples(time: np.ndarray, filled: np.ndarray) -> np.ndarray:
    """Find the empty cells where a sample was due: the tag fills most rows of a wide table, and has none near."""
    logged = np.sort(time[filled])
    if len(logged) <= max(1, (len(time) + 1) / 2) or not (steps := np.diff(logged)).any():
        return np.zeros(len(time), dtype=bool)
    missed, empty_times = ~filled, time[~filled]
    after = np.searchsorted(logged, empty_times).clip(1, len(logged) - 1)
    missed[~filled] = np.minimum(
        np.abs(empty_times - logged[after - 1]), np.abs(logged[after] - empty_times)
    ) > 0.75 * usual_step(steps)
    return missed
