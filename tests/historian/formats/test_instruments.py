"""Files with preambles and several tables, and what headings say. All the samples are made up."""

import pandas as pd
import pytest

from pharmaflow.errors import InputError


def labview(*segments, separator="\t", decimal="."):
    head = (
        f"LabVIEW Measurement|\nWriter_Version|2\nDecimal_Separator|{decimal}\nDate|2026/05/21\n***End_of_Header***|\n"
    )
    return (head + "".join(segments)).replace(".", decimal).replace("|", separator)


def segment(names, *rows, x0=0.0, clock="08:00:00"):
    preamble = (
        f"|\nChannels|2||\nSamples|3|3|\nDate|2026/05/21|2026/05/21|\nTime|{clock}.5|{clock}.5|\nY_Unit_Label|kg/h|%|\n"
        f"X_Dimension|Time|Time|\nX0|{x0:E}|{x0:E}|\nDelta_X|2.000|2.000|\n***End_of_Header***|||\n"
    )
    return preamble + "".join(f"{row}\n" for row in (names, *rows))


NAMES = "X_Value|Feed|NIR|Comment"
ROWS = ["0.000|1.500|7.000", "2.000|2.500|8.000", "4.000|3.500|9.000"]
UNTIMED = [row[5:] for row in ROWS]
LABVIEW = {
    "one X_Value": labview(segment(NAMES, *ROWS)),
    "commas": labview(segment(NAMES, *ROWS), separator=","),
    "decimal commas": labview(segment(NAMES, *ROWS), decimal=","),
    "no X_Value": labview(segment(NAMES, *UNTIMED)),
    "a preamble for each sample": labview(*(segment(NAMES, row, x0=2.0 * at) for at, row in enumerate(UNTIMED))),
    "segments that start again": labview(segment(NAMES, *ROWS[:2]), segment(NAMES, "0|3.5|9", clock="08:00:04")),
}


@pytest.mark.parametrize("form", LABVIEW)
def test_a_labview_file_gives_its_channels_with_their_units(read, form):
    export = read(LABVIEW[form])
    assert [(name, tag.unit, tag.time.tolist(), tag.values.tolist()) for name, tag in export.tags.items()] == [
        ("Feed", "kg/h", [0, 2, 4], [1.5, 2.5, 3.5]),
        ("NIR", "%", [0, 2, 4], [7, 8, 9]),
    ]
    assert export.warnings == ()


def test_labview_channels_keep_their_own_times(read):
    export = read(labview(segment("X_Value|Feed|X_Value|NIR|Comment", "0|1.5|0|7", "2|2.5|5|8", "4|3.5||")))
    assert [tag.time.tolist() for tag in export.tags.values()] == [[0, 2, 4], [0, 5]]


def test_a_studio_5000_trend_keeps_its_milliseconds(read):
    rows = "".join(f'Data,5/21/2026,08:00:00;{ms:03},"{ms}.5"\n' for ms in (0, 50, 100))
    export = read(f'Trend Name:,"t"\nStart Time:,5/21/2026,08:00:00;000\n\nHeader:,Date,Time,"Rate[0]"\n{rows}')
    assert {name: tag.time.tolist() for name, tag in export.tags.items()} == {"Rate[0]": [0, 0.05, 0.1]}


def test_milliseconds_after_a_semicolon_are_not_confused_with_a_value(read):
    assert read("Time;x\n08:00:00;250,5\n08:00:10;251,5\n").tag("x").values.tolist() == [250.5, 251.5]


TABLES = (
    "[Peaks]\nNo,Time,Area\n1,0.4,52\n2,0.7,9\n\n"
    "[Trace]\nInterval,6\nR.Time (min),mV\n0,0\n1,5\n2,3\n3,1\n\n"
    "[End]\nt (s),P\n0,9\n1,8\n"
)


def test_a_second_table_is_not_read_on_as_later_samples(read):
    text = "t (s),x\n0,1\n1,2\n2,3\n\nWavelength,Absorbance\n400,0.1\n410,0.2\n"
    with pytest.raises(InputError, match="row 6: another table"):
        read(text)
    assert read(text, header_row=1).duration == 2


def test_a_file_of_several_tables_is_refused_until_one_is_chosen(read):
    with pytest.raises(InputError, match=r"another table.*--header-row"):
        read(TABLES)
    assert read(TABLES, header_row=8).tag("mV").values.tolist() == [0, 5, 3, 1]
    assert read(TABLES, header_row=2).tag("Area").values.tolist() == [52, 9]


@pytest.mark.parametrize("line", ["Setting {0};{0}", "Remark", "{0};{0}.5", "2026-05-21 07:00:00;{0}"])
def test_a_preamble_past_the_limit_is_refused_until_the_header_row_is_given(read, line):
    text = "".join(line.format(row) + "\n" for row in range(700)) + "t (s);x\n0;1.5\n1;2.5\n2;3.5\n"
    with pytest.raises(InputError, match="--header-row"):
        read(text)
    assert read(text, header_row=701).tag("x").values.tolist() == [1.5, 2.5, 3.5]


@pytest.mark.parametrize(
    ("heading", "times", "expected"),
    [
        ("Minutes Elapsed", [0, 1, 2], [0, 60, 120]),
        ("ElapsedHours", [0, 1, 2], [0, 3600, 7200]),
        ("Time (minutes since start)", [0, 1, 2], [0, 60, 120]),
        ("ClockTime", [0, 1, 2], [0, 1, 2]),
        ("Time", ["23:59:40", "1.00:00:00", "1.00:00:20"], [86380, 86400, 86420]),
    ],
)
def test_a_time_column_is_known_by_its_words_even_behind_a_rising_tag(read, heading, times, expected):
    text = f"Mass,{heading}\n" + "".join(f"{20 + 3 * row},{time}\n" for row, time in enumerate(times))
    assert read(text).tag("Mass").time.tolist() == expected


@pytest.mark.parametrize(
    ("heading", "utc"),
    [
        ("Time (UTC+01:00)", "07:00"),
        ('"Date Time, GMT-05:00"', "13:00"),
        ("Timestamp [Asia/Kolkata]", "02:30"),
        ("Time (CEST)", "06:00"),
        ("TimestampUtc", "08:00"),
    ],
)
def test_a_zone_in_the_heading_places_the_stamps(read, heading, utc):
    export = read(f"{heading},x\n2026-05-21 08:00:00,1\n2026-05-21 08:00:10,2\n")
    assert (export.origin, export.warnings) == (pd.Timestamp(f"2026-05-21 {utc}Z"), ())


def test_a_winter_zones_name_in_summer_is_warned_of_and_across_a_change_refused(read):
    assert "--time-zone" in read("Time (CET),x\n2026-05-21 08:00:00,1\n2026-05-21 08:00:10,2\n").warnings[0]
    with pytest.raises(InputError, match="--time-zone"):
        read("Time (CET),x\n2026-03-28 08:00:00,1\n2026-03-30 08:00:10,2\n")


def test_text_in_brackets_is_a_unit_only_if_it_is_one(read):
    export = read("t (s),Flow (inlet),F (kg h-1),Feeder (A),Feeder (B),Tracer (NTU),T (min),T (max)\n0,1,2,3,4,5,6,7\n")
    assert {name: tag.unit for name, tag in export.tags.items() if tag.unit} == {"F": "kg h-1", "Tracer": "NTU"}
    assert export.tag("Flow") is export.tags["Flow (inlet)"]


def test_a_clock_that_would_merge_most_samples_is_refused_until_it_is_settled(read):
    text = "Time,x\n" + "".join(f"2026-05-21 08:0{row // 6},{row}\n" for row in range(18))
    with pytest.raises(InputError, match=r"most would be merged.*--period.*--repeats"):
        read(text)
    assert read(text, period="10 s").tag("x").values.tolist() == list(range(18))
    assert read(text, repeats="mean").tag("x").values.tolist() == [2.5, 8.5, 14.5]


def test_a_device_and_its_quantity_name_a_tag_together(read):
    rows = [
        f"{t},{unit},{kind},{t + len(kind)}\n" for t in range(4) for unit in ("F1", "F2") for kind in ("rate", "speed")
    ]
    export = read("t (s),Device,Parameter,Value\n" + "".join(rows))
    assert list(export.tags) == ["F1.rate", "F1.speed", "F2.rate", "F2.speed"]
    assert export.tag("F2.speed").values.tolist() == [5, 6, 7, 8]


def test_long_tables_may_stand_side_by_side(read):
    rows = "".join(f"A,2026-05-21 08:00:0{at},{at},B,2026-05-21 08:00:0{2 * at},7\n" for at in range(3))
    export = read("Tag,Time,Value,Tag,Time,Value\n" + rows)
    assert {name: tag.time.tolist() for name, tag in export.tags.items()} == {"A": [0, 1, 2], "B": [0, 2, 4]}
