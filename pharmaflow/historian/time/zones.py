"""The time zone that a time column's heading states."""

import re
from datetime import timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from pharmaflow.errors import InputError, quoted
from pharmaflow.historian.cells.stamp_formats import ZONE_HOURS
from pharmaflow.historian.formats.grid import ReadNotes
from pharmaflow.historian.options import option

# People write "CET" or "EST" for the local time all year, so each is checked against a place that uses it.
_PLACES = {
    **dict.fromkeys(["CET", "CEST", "MEZ", "MESZ"], "Europe/Berlin"),
    **dict.fromkeys(["WET", "WEST", "BST"], "Europe/London"),
    **dict.fromkeys(["EET", "EEST"], "Europe/Athens"),
    **dict.fromkeys(["EST", "EDT"], "America/New_York"),
    **dict.fromkeys(["CST", "CDT"], "America/Chicago"),
    **dict.fromkeys(["MST", "MDT"], "America/Denver"),
    **dict.fromkeys(["PST", "PDT"], "America/Los_Angeles"),
    **dict.fromkeys(["AEST", "AEDT"], "Australia/Sydney"),
}
_UTC = re.compile(
    r"(?:(?<![A-Za-z])(?i:utc|gmt)|(?<=[a-z])(?:UTC|Utc))(?![a-z])(?: ?([+−-]) ?(\d\d?)(?::?(\d\d))?)?(\) ?[A-Z])?"
)
_LETTERS = re.compile(rf"[\s(\[_,]({'|'.join(ZONE_HOURS.keys() - {'Z'})})[)\]]?$")


def zone_named_in(heading: str) -> str | None:
    """Return a zone such as "Europe/Berlin"."""
    found = re.search(r"[A-Z][a-z]+(/[A-Z][A-Za-z_-]+){1,2}", heading)
    try:
        return ZoneInfo(found[0]).key if found else None
    except (LookupError, ValueError, OSError):
        return None


def offset_in(heading: str, days: np.ndarray, given_zone: str | None, account: ReadNotes) -> float | None:
    """Return the seconds ahead of UTC that a heading states for stamps on these days since 1970."""
    if found := _UTC.search(heading):
        if not found[4]:
            return (-1 if found[1] in ("-", "−") else 1) * (3600.0 * int(found[2] or 0) + 60 * int(found[3] or 0))
        if not given_zone:
            # Windows calls a zone "(UTC+01:00) Amsterdam, Berlin" in summer too.
            account.warn(f"The offset in {quoted(heading)} may be only the winter's; give {option('time_zone')}.")
        return None
    if given_zone or not (found := _LETTERS.search(heading)):
        return None
    offset, place = 3600.0 * ZONE_HOURS[found[1]], _PLACES.get(found[1])
    if place and not np.isnan(days).all():
        ends = pd.date_range(*pd.to_datetime([np.nanmin(days), np.nanmax(days) + 1], unit="D"))
        local = {day.to_pydatetime().replace(tzinfo=ZoneInfo(place)).utcoffset() for day in ends}
        if len(local) > 1:
            raise InputError(
                f"the clocks change during this record, and {found[1]} may or may not follow them; "
                f'give {option("time_zone")}, such as "{place}" or "Etc/GMT{-ZONE_HOURS[found[1]]:+d}"',
                where=f"column {quoted(heading)}",
            )
        if local != {timedelta(seconds=offset)}:
            account.warn(
                f"{found[1]} in {quoted(heading)} was taken as UTC{ZONE_HOURS[found[1]]:+d}, though clocks differ from "
                f'that at this time of year; for the local time, give {option("time_zone")}, such as "{place}".'
            )
    return offset
