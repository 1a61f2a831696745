"""A file's tags on the file's own clock, and several files on one."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from typing import Literal

import pandas as pd

from pharmaflow.errors import InputError, quoted, suggest
from pharmaflow.historian.cells.headings import fold_name, split_brackets
from pharmaflow.historian.options import option
from pharmaflow.historian.series import Series

DAY = pd.Timedelta(days=1)


@dataclass(frozen=True, eq=False)
class Export:
    """A plant export as it was understood."""

    name: str
    sha256: str
    tags: dict[str, Series]
    origin: pd.Timestamp | None
    """The earliest stamp, which is time 0. None for elapsed time, which is taken as it stands."""
    duration: float
    """The seconds from the earliest time to the latest."""
    warnings: tuple[str, ...] = ()
    dated: bool = True
    """False where the stamps are times of day with no date; the origin's date then means nothing."""
    notes: tuple[tuple[int, float | None, str], ...] = ()
    """Text found among the rows: its row, the time of the sample before it, and its words."""
    understood: dict[str, str] = field(default_factory=dict)
    """What was found or assumed about the file's form, such as its separator."""
    clock_change: bool = False
    """True where a repeated hour was counted on with no time zone given, so that later times are off the wall clock."""
    zone: tzinfo | None = None
    """Where times of day with no date were logged, if that is known."""
    batch_column: str = ""
    batches: tuple[str, ...] = ()
    """In the report of a file that stacks batches, their names. Each batch then has tags of its own."""

    def tag(self, name: str) -> Series:
        """Return a tag by its whole heading, or by the heading without its unit."""
        if name in self.tags:
            return self.tags[name]
        for normalise in (str, fold_name, _without_brackets):
            wanted = name if normalise is str else fold_name(name)
            matches = [key for key, tag in self.tags.items() if wanted in map(normalise, (key, tag.heading, tag.name))]
            if len(matches) == 1:
                return self.tags[matches[0]]
            if matches:
                raise InputError(f"{quoted(name)} could be {' or '.join(map(quoted, matches))}", source=self.name)
        raise InputError(f"no tag {quoted(name)}{suggest(name, self.tags)}", source=self.name)

    def resampled(self, period: float | str, by: Literal["hold", "mean", "median"] = "mean") -> "Export":
        """Put every tag at whole multiples of `period`, as `Series.resampled` has it."""
        return replace(self, tags={name: tag.resampled(period, by) for name, tag in self.tags.items()})

    def shifted(self, seconds: float) -> "Export":
        """Return the same samples, counted from an origin this much earlier."""
        return replace(
            self,
            tags={name: tag.shifted(seconds) for name, tag in self.tags.items()},
            origin=None if self.origin is None else self.origin - pd.Timedelta(seconds=seconds),
            notes=tuple((row, None if at is None else at + seconds, words) for row, at, words in self.notes),
        )


def _without_brackets(name: str) -> str:
    return fold_name(split_brackets(name)[0])


def on_one_clock(exports: Sequence[Export]) -> list[Export]:
    """The exports with their times counted from the earliest stamp of them all.

    Elapsed time stays as it is. Whatever had to be assumed is added to that export's warnings.
    """
    stamped = [export for export in exports if export.origin is not None]
    if not stamped:
        return list(exports)
    dated = {export: pd.Timestamp(export.origin) for export in stamped if export.dated}
    _check_clocks_agree(stamped)
    anchor = min(dated, key=dated.__getitem__) if dated else stamped[0]
    starts = {export: dated.get(export) or _nearest_day(export, anchor) for export in stamped}
    origin = min(starts.values())
    aligned = []
    for export in exports:
        assumptions = []
        if export not in starts:
            first = min(starts, key=starts.__getitem__).name
            assumptions = [f"{export.name} counts elapsed time; its time 0 is taken as the earliest stamp of {first}."]
        else:
            if not export.dated and export is not anchor:
                assumptions = [
                    f"{export.name} has times of day but no dates; it is put on the day nearest {anchor.name}."
                ]
            export = replace(export.shifted((starts[export] - origin).total_seconds()), origin=origin)
        aligned.append(replace(export, warnings=(*export.warnings, *assumptions)))
    return aligned


def _check_clocks_agree(stamped: list[Export]) -> None:
    """Refuse exports whose stamps cannot be compared, for want of a time zone or of dates."""
    dated = [export for export in stamped if export.dated]
    zoned = [export for export in stamped if export.zone or pd.Timestamp(export.origin).tzinfo]
    naive = [export for export in stamped if export not in zoned]
    if zoned and naive:
        raise InputError(
            f"its stamps have no UTC offset, but those of {quoted(zoned[0].name)} do, so the two cannot be lined up; "
            f'say where it was logged with {option("time_zone")}, such as "Europe/Berlin" or "UTC"',
            source=naive[0].name,
        )
    if not dated and (elsewhere := [export for export in zoned if export.zone != zoned[0].zone]):
        cause = f"its times of day are in another zone than those of {quoted(zoned[0].name)}; add dates to one of them"
        raise InputError(cause, source=elsewhere[0].name)
    changed = [export for export in dated if export.clock_change]
    if changed and len(changed) < len(dated):
        raise InputError(
            "its clock goes back for daylight saving, so it can be lined up with the other files only if each "
            f'has {option("time_zone")}, such as "Europe/Berlin"',
            source=changed[0].name,
        )


def _nearest_day(export: Export, anchor: Export) -> pd.Timestamp:
    """Return the start of an undated export, on the day that brings its middle closest to the middle of `anchor`."""
    own, other = pd.Timestamp(export.origin), pd.Timestamp(anchor.origin)
    wall = other.tz_convert(export.zone).tz_localize(None) if other.tzinfo else other
    start = wall.normalize() + (own - own.normalize())
    start += round((wall - start + pd.Timedelta(seconds=(anchor.duration - export.duration) / 2)) / DAY) * DAY
    if not other.tzinfo:
        return start
    ends = pd.DatetimeIndex([start, start + pd.Timedelta(seconds=export.duration)])
    first, last = ends.tz_localize(export.zone, ambiguous="NaT", nonexistent="NaT")
    if first is pd.NaT or last is pd.NaT or first.utcoffset() != last.utcoffset():
        cause = f"the clocks of {export.zone} change on its day, so times of day are not enough; add the dates"
        raise InputError(cause, source=export.name)
    return first.tz_convert(other.tzinfo)
