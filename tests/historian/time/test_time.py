"""Stamps, elapsed time, midnight, daylight saving, and several files on one clock."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pandas as pd
import pytest

from pharmaflow import historian
from pharmaflow.errors import InputError


def log(times, heading="Time"):
    return f"{heading};x\n" + "".join(f"{time};{at}.5\n" for at, time in enumerate(times))


def seconds(export):
    return export.tag("x").time.tolist()


def in_berlin(start, count=20):
    """Stamps ten minutes apart from a time in UTC, as a clock in Berlin shows them."""
    first = datetime.fromisoformat(start).replace(tzinfo=UTC)
    return [(first + timedelta(minutes=10 * step)).astimezone(ZoneInfo("Europe/Berlin")) for step in range(count)]


def on_the_wall(stamps):
    return [stamp.replace(tzinfo=None) for stamp in stamps]


EVEN = [600 * step for step in range(20)]
AUTUMN, SPRING = in_berlin("2026-10-24 23:20"), in_berlin("2026-03-28 23:20")


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%dT%H:%M:%S",
        "%Y/%m/%d %H:%M:%S.%f0",
        "%d.%m.%Y %H:%M:%S,000",
        "%d.%m.%y %H.%M.%S",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%y %I:%M %p",
        "%d-%b-%y %H:%M:%S.0",
        "%d%b%Y:%H:%M:%S",
        "%B %d, %Y %I:%M:%S %p",
        "%a %b %d %H:%M:%S %Y",
        "%A, %d %B %Y %H:%M",
        "%H:%M:%S %d/%m/%Y",
        "%Y%m%dT%H%M%S",
        "%Y%m%d%H%M%S",
        "%Y%m%d %H:%M:%S",
        "%Y-%m-%d_%H-%M-%S",
        "%Y年%m月%d日 %H:%M:%S",
    ],
)
def test_each_spelling_of_a_date_gives_the_same_instants(read, pattern):
    stamps = [datetime(2026, 5, 31, 11, 30) + timedelta(hours=hours) for hours in (0, 1, 2, 13, 14)]
    export = read(log(stamp.strftime(pattern) for stamp in stamps))
    assert (export.origin, seconds(export)) == (stamps[0], [0, 3600, 7200, 46800, 50400])


def test_spellings_may_be_mixed_unpadded_or_in_another_language(read):
    export = read(log(["31. März 2026 23:59:30", "1 avr. 2026", "2026-4-1 0:00:30.25", "1-Apr-26 12:01 a.m."]))
    assert seconds(export) == [0, 30, 60.25, 90]


def test_day_or_month_is_refused_until_the_order_is_given(read):
    text = log(["03/04/2026 08:00", "04/04/2026 08:00"])
    with pytest.raises(InputError, match=r'row 2: "03/04/2026 08:00" is ambiguous.*--date-order'):
        read(text)
    assert seconds(read(text, date_order="dmy")) == [0, 86400]
    assert seconds(read(text, date_order="mdy")) == [0, 31 * 86400]


def test_one_late_stamp_settles_day_against_month(read):
    stamps = pd.date_range("2026-04-10", periods=4400, freq="min")
    assert read(log(stamps.strftime("%m/%d/%Y %H:%M"))).duration == 4399 * 60


@pytest.mark.parametrize("stamp", ["2026-02-30 08:00:00", "2026-02-03 25:00:00", "2026-02-03 08:61:00"])
def test_an_impossible_stamp_is_refused_by_its_row(read, stamp):
    with pytest.raises(InputError, match=f'row 3: "{stamp}" is not a'):
        read(log(["2026-02-03 07:00:00", stamp]))


@pytest.mark.parametrize(
    ("heading", "times", "expected"),
    [
        ("t (min)", [1, 2, 4], [60, 120, 240]),
        ("time_h", [0, 0.5, 1], [0, 1800, 3600]),
        ("Time in ms", [0, 250, 500], [0, 0.25, 0.5]),
        ("t / min", [-1, 0, 1], [-60, 0, 60]),
        ("Minutes", [0, 1, 3], [0, 60, 180]),
        ("Time", ["30 s", "1 min", "1.5 min"], [30, 60, 90]),
        ("Elapsed", ["0:00:10", "23:00:00", "25:00:00"], [10, 82800, 90000]),
        ("Time", ["0 days 00:00:10", "1 days 00:00:00"], [10, 86400]),
        ("Time (mm:ss)", ["00:30", "01:00", "12:30"], [30, 60, 750]),
    ],
)
def test_elapsed_time_is_taken_as_it_stands(read, heading, times, expected):
    export = read(log(times, heading))
    assert (export.origin, seconds(export), export.warnings) == (None, expected, ())


def test_elapsed_time_with_no_unit_is_seconds_with_a_warning(read):
    export = read(log([5, 10, 20]))
    assert seconds(export) == [5, 10, 20]
    assert "seconds" in export.warnings[0]
    assert seconds(read(log([5, 10, 20]), time_unit="min")) == [300, 600, 1200]


def test_hours_or_minutes_is_refused_until_the_unit_is_given(read):
    text = log(["0:00", "0:30", "1:00"])
    with pytest.raises(InputError, match="--time-unit"):
        read(text)
    assert seconds(read(text, time_unit="min")) == [0, 30, 60]
    assert seconds(read(text, time_unit="h")) == [0, 1800, 3600]


@pytest.mark.parametrize(
    ("times", "origin"),
    [
        # 1 January 2026 is day 46023 of a spreadsheet, and second 1767225600 of Unix time.
        ([46023.5 + step / 1440 for step in range(3)], "2026-01-01 12:00"),
        ([1767225600 + 60 * step for step in range(3)], "2026-01-01 00:00Z"),
        ([1767225600000 + 60000 * step for step in range(3)], "2026-01-01 00:00Z"),
    ],
)
def test_numbers_that_are_dates_count_from_the_earliest(read, times, origin):
    export = read(log(times))
    assert (export.origin, seconds(export)) == (pd.Timestamp(origin), [0, 60, 120])


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("heading", "times"),
    [
        ("Time", ["23:58:00", "23:59:00", "00:00:00", "00:01:00"]),
        ("Time", ["11:58 PM", "11:59 PM", "12:00 AM", "12:01 AM"]),
        ("Day fraction", [f"{minute / 1440:.10f}" for minute in (1438, 1439, 0, 1)]),
    ],
)
def test_a_logger_passes_midnight(read, heading, times, order):
    export = read(log(times[::order], heading))
    assert seconds(export) == [0, 60, 120, 180]
    assert export.tag("x").values.tolist() == [0.5, 1.5, 2.5, 3.5][::order]
    assert not export.dated


@pytest.mark.parametrize("stamps", [AUTUMN, SPRING])
@pytest.mark.parametrize("order", [1, -1])
def test_daylight_saving_takes_no_time_given_offsets_or_a_zone(read, stamps, order):
    frame = pd.DataFrame({"x": range(20)}, index=pd.DatetimeIndex(stamps))[::order]
    walled = read(log(on_the_wall(stamps)[::order]), time_zone="Europe/Berlin")
    for export in (read(frame.to_csv()), historian.read(frame), walled):
        assert (export.origin, seconds(export), export.warnings) == (stamps[0], EVEN, ())


def test_a_repeated_hour_is_counted_on_with_a_warning(read):
    export = read(log(on_the_wall(AUTUMN)))
    assert seconds(export) == EVEN
    assert export.tag("x").values.tolist() == [at + 0.5 for at in range(20)]
    assert "daylight saving" in export.warnings[0]


def test_a_missing_hour_in_spring_is_warned_of(read):
    assert "--time-zone" in read(log(on_the_wall(SPRING))).warnings[0]


def test_stamps_with_and_without_offsets_need_a_zone(read):
    text = log(["2026-01-20 08:00:00+01:00", "2026-01-20 08:01:00"])
    with pytest.raises(InputError, match=r"row 3: .*--time-zone"):
        read(text)
    assert seconds(read(text, time_zone="Europe/Paris")) == [0, 60]


def test_a_period_times_the_samples_and_not_the_notes(read):
    export = read("x,y\n1.5,2\nrefill\n2.5,3\nBad,Bad\n3.5,4\nMean,3\n", period="4 s")
    assert seconds(export) == [0, 4, 8, 12]
    assert export.tag("y").good.tolist() == [True, True, False, True]


def test_files_count_from_the_earliest_stamp_of_all(read):
    later = read(log(["2026-01-20T08:00:00Z", "2026-01-20T08:01:00Z"]))
    earlier = read(log(["2026-01-20T08:30:00+01:00", "2026-01-20T08:31:00+01:00"]))
    assert [seconds(export) for export in historian.on_one_clock([later, earlier])] == [[1800, 1860], [0, 60]]


def test_elapsed_time_and_times_of_day_join_a_dated_file_with_a_warning(read):
    dated = read(log(["2026-01-20 23:50:00", "2026-01-21 00:30:00"]))
    joined = historian.on_one_clock([dated, read(log(["00:10:00", "00:11:00"])), read(log([5, 6], "t (s)"))])
    assert [seconds(export) for export in joined] == [[0, 2400], [1200, 1260], [5, 6]]
    assert [len(export.warnings) for export in joined] == [0, 1, 1]


def test_files_with_and_without_offsets_are_not_lined_up_by_guessing(read):
    exports = [read(log([f"2026-01-20 08:00:00{zone}", f"2026-01-20 08:01:00{zone}"])) for zone in ("", "Z")]
    with pytest.raises(InputError, match="--time-zone"):
        historian.on_one_clock(exports)


@pytest.mark.parametrize(
    ("times", "heading", "zone"),
    [
        (["14:10:00", "14:11:00"], "Time", "Europe/Berlin"),
        (["14:10:00+02:00", "14:11:00+02:00"], "Time", None),
        (["08:10:00", "08:11:00"], "Time", "America/New_York"),
        (["00:10:00", "00:11:00"], "Time", "Pacific/Auckland"),
        (["12:10:00", "12:11:00"], "Time (UTC)", None),
    ],
)
def test_times_of_day_keep_their_own_zone_beside_a_dated_file(read, times, heading, zone):
    dated = read(log(["2026-07-01T10:00:00Z", "2026-07-01T18:00:00Z"]))
    _, undated = historian.on_one_clock([dated, read(log(times, heading), time_zone=zone)])
    assert seconds(undated) == [7800, 7860]


@pytest.mark.parametrize(
    ("other", "zone", "words"),
    [
        (["2026-07-01T00:00:00Z", "2026-07-01T08:00:00Z"], None, "--time-zone"),
        (["2026-07-01 00:00:00", "2026-07-01 08:00:00"], "Europe/Berlin", "--time-zone"),
        (["2026-03-29T00:00:00Z", "2026-03-29T08:00:00Z"], "Europe/Berlin", "clocks of Europe/Berlin change"),
        (["01:00:00Z", "08:00:00Z"], "Europe/Berlin", "another zone"),
    ],
)
def test_times_of_day_are_not_placed_by_guessing_their_offset(read, other, zone, words):
    with pytest.raises(InputError, match=words):
        historian.on_one_clock([read(log(other)), read(log(["01:30:00", "04:00:00"]), time_zone=zone)])


@pytest.mark.parametrize(
    ("times", "heading", "options", "words"),
    [
        (["01:00:00", "01:30:00"], "Time (mm:ss)", {}, "60 times too long"),
        ([5, 6], "t (s)", {"time_unit": "min"}, "is in s, but was taken as min"),
    ],
)
def test_times_at_odds_with_their_stated_unit_are_warned_of(read, times, heading, options, words):
    assert words in " ".join(read(log(times, heading), **options).warnings)


def test_a_stamp_from_a_clock_that_was_not_yet_set_is_warned_of(read):
    export = read(log(["1970-01-01 00:00:00", *(f"2026-01-20 08:0{minute}:00" for minute in range(4))]))
    assert "from row 2 to row 3" in export.warnings[0]
