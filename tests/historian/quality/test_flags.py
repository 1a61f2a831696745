"""Whatever the quality convention, the extra columns and their order, an export gives the samples written into it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from pharmaflow import historian
from pharmaflow.errors import InputError

# Each is a heading, its good flags and its bad ones, from the systems' own tables of codes.
CONVENTIONS = {
    "OPC DA": ("Quality", [192, 216, 0x40C0], [0, 24, 64, 84]),
    "OPC DA, qualified": ("Data Quality", [192], [0]),
    "Siemens": ("Quality", [128, 192], [0, 28, 76]),
    "OPC UA": ("StatusCode", [0, 0x00960000], [0x80000000, 0x40920000]),
    "OPC UA, with grouped digits": ("StatusCode", [0], ["2,147,483,648"]),
    "OPC UA, signed": ("StatusCode", [0], [-2144272384]),
    "OPC UA, hexadecimal": ("Status", ["0x00000000"], ["0x80310000"]),
    "OPC words": ("Quality", ["Good", "Good_LocalOverride"], ["BadNoCommunication", "Uncertain", "Not good"]),
    "Wonderware": ("Quality", [0, 133], [1, 16]),
    "WinCC": ("Validity", [1], [0, 2]),
    "Ignition": ("dataintegrity", [192], [0, 500]),
    "PI": ("Questionable", ["False"], ["True"]),
    "PI, German": ("Questionable", ["FALSCH"], ["WAHR"]),
    "PI, Visual Basic": ("Questionable", [0], [-1]),
    "PI Web API": ("Good", ["true"], ["false"]),
}
TAGS = ("FT101", "LT201", "AT301")
STAMPS = pd.Series(pd.date_range("2026-05-21 08:00", periods=12, freq="20s"))


def extra_columns(rows, random):
    """Columns that historians add. `rows` has a tag and a stamp for each row."""
    count, number = len(rows), rows.tag.map(TAGS.index)
    return {
        "StartDateTime": rows.time - pd.Timedelta(seconds=20),
        "ServerTimestamp": rows.time + pd.to_timedelta(random.integers(1, 9000, count), "ms"),
        "Exported": pd.Timestamp("2026-05-22 07:00"),
        "MinEU": 0,
        "MaxEU": 50 * (number + 1),
        "Description": "Line 2 instrument " + rows.tag,
        "Area": "OSD",
        "Operator": np.where(np.arange(count) < count / 2, "Kim", "Lee"),
        "Id": np.arange(count) + 1000,
        "wwResolution": 20000,
        "Latency": random.integers(3, 90, count),
        "Comment": "",
    }


def samples(random, convention):
    _, good_flags, bad_flags = CONVENTIONS[convention]
    rows = pd.DataFrame([(tag, time) for time in STAMPS for tag in TAGS], columns=["tag", "time"])
    rows["value"] = random.normal(20, 3, len(rows)).round(2)
    rows["good"] = random.permutation(len(rows)) >= 6
    rows["flag"] = [str(random.choice(good_flags if good else bad_flags)) for good in rows.good]
    return rows


def assert_read_as_written(export, rows):
    assert export.origin == STAMPS[0]
    for name, own in rows.groupby("tag"):
        tag = export.tag(name)
        assert (tag.time.tolist(), tag.good.tolist()) == (list(range(0, 240, 20)), own.good.tolist())
        assert tag.values[tag.good].tolist() == own.value[own.good].tolist()


@settings(max_examples=80, phases=[Phase.generate])
@given(
    seed=st.integers(0, 2**32),
    convention=st.sampled_from(list(CONVENTIONS)),
    headings=st.sampled_from(
        [("TagName", "DateTime", "Value"), ("Name", "Timestamp", "Value"), ("Instrument", "Zeit", "Wert")]
    ),
    by_tag=st.booleans(),
)
def test_extra_columns_their_order_and_the_convention_never_change_a_long_table(
    tmp_path, seed, convention, headings, by_tag
):
    random = np.random.default_rng(seed)
    rows = samples(random, convention)
    rows = rows.sort_values("tag", kind="stable", ignore_index=True) if by_tag else rows
    table = rows[["tag", "time", "value", "flag"]].set_axis([*headings, CONVENTIONS[convention][0]], axis=1)
    table = table.assign(
        **{name: cells for name, cells in extra_columns(rows, random).items() if random.random() < 0.5}
    )
    table[random.permutation(table.columns)].to_csv(
        tmp_path / "log.csv", index=False, sep=str(random.choice([",", ";"]))
    )
    export = historian.read(tmp_path / "log.csv")
    assert set(export.tags) == set(TAGS)
    assert_read_as_written(export, rows)


@settings(max_examples=60, phases=[Phase.generate])
@given(
    seed=st.integers(0, 2**32),
    convention=st.sampled_from(list(CONVENTIONS)),
    pattern=st.sampled_from(["{tag} {role}", "{tag}.{role}", "{role} ({tag})"]),
)
def test_extra_columns_their_order_and_the_convention_never_change_a_wide_table(tmp_path, seed, convention, pattern):
    random = np.random.default_rng(seed)
    rows, table = samples(random, convention), pd.DataFrame({"Timestamp": STAMPS})
    for tag, own in rows.groupby("tag"):
        table[tag] = own.value.to_numpy()
        table[pattern.format(tag=tag, role=CONVENTIONS[convention][0])] = own.flag.to_numpy()
    extras = extra_columns(pd.DataFrame({"tag": TAGS[0], "time": STAMPS}), random)
    table = table.assign(**{name: cells for name, cells in extras.items() if random.random() < 0.5})
    table[random.permutation(table.columns)].to_csv(tmp_path / "log.csv", index=False)
    assert_read_as_written(historian.read(tmp_path / "log.csv"), rows)


def columns(header, *rows):
    return "\n".join([f"t (s),{header}", *(f"{second},{row}" for second, row in enumerate(rows)), ""])


def test_every_quality_column_must_call_a_sample_good(read):
    text = columns(
        "TagName,Value,Quality,QualityDetail,OPCQuality", "A,1,0,150,192", "A,2,0,64,64", "A,3,1,0,192", "A,4,0,192,192"
    )
    assert read(text).tag("A").good.tolist() == [True, False, False, True]
    assert read(text, good_quality=[192, 64]).tag("A").good.tolist() == [True, True, False, True]


def test_a_dead_tags_zeros_are_bad_where_its_neighbour_has_opc_codes(read):
    export = read(columns("A,A Quality,B,B Quality", "1,192,5,0", "2,192,5,0", "3,192,5,0"))
    assert (export.tag("A").good.all(), export.tag("B").good.any()) == (True, False)


def test_flags_are_found_under_a_longer_heading_and_after_each_tag(read):
    long = columns("Tag,Value,DeltaV Status", "A,1,Good", "A,2,Bad", "A,3,Good")
    for text in (long, columns("A,Status,B,Status", "1,0,5,0", "2,2,5,0", "3,0,5,0")):
        assert read(text).tag("A").good.tolist() == [True, False, True]


def test_rockwells_status_speaks_for_the_tag_before_it(read):
    export = read(columns("Marker,A,Sts_00,B,Sts_01", "B,0,U,5,", ",1,,6,", ",2,,0,E", "E,0,D,7,"))
    assert {name: tag.good.tolist() for name, tag in export.tags.items()} == {
        "A": [False, True, True, False],
        "B": [True, True, False, True],
    }


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [("A,A Quality", 100, 0), ("A,A Status", 1, 0), ("A,A Quality", "K", "X"), ("Value,Quality", 3, 0)],
)
def test_flags_that_cannot_be_settled_are_refused_and_good_quality_then_applies(read, header, good, bad):
    text = columns(header, f"1,{good}", f"2,{bad}", f"3,{good}", f"4,{good}")
    with pytest.raises(InputError, match="--good-quality"):
        read(text)
    (tag,) = read(text, good_quality=good).tags.values()
    assert tag.good.tolist() == [True, False, True, True]
    with pytest.raises(InputError):
        read(text, good_quality=77)


def test_a_state_or_a_measurement_that_is_called_status_or_quality_stays_a_tag(read):
    assert len(read(columns("Pump,Pump Status,Quality", "1,RUN,98.5", "2,STOP,97.1", "3,RUN,99")).tags) == 3
    assert len(read(columns("Pump,Pump Status", "1,1", "2,0", "3,1"), layout="wide").tags) == 2
