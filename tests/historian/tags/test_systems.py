"""Each historian's layout and flags, on made-up samples: tag A logs 1.5, a bad sample and 3.5; tag B 7, 8 and 9."""

import numpy as np
import pytest

from pharmaflow.errors import InputError

T0, T1, T2 = (f"2026-05-21 08:00:{second}" for second in (10, 20, 30))


def long(header, row, good, bad):
    samples = [("A", (1.5, 2.5, 3.5), (good, bad, good)), ("B", (7, 8, 9), (good,) * 3)]
    rows = [
        row.format(tag=tag, time=(T0, T1, T2)[at], value=v[at], flag=f[at]) for at in range(3) for tag, v, f in samples
    ]
    return "\n".join([header, *rows, ""])


MS = 1779350410000
WONDERWARE = "TagName;DateTime;Value;Quality", "{tag};{time}.0000000;{value};{flag}"
ASPEN = "NAME,IP_TREND_TIME,IP_TREND_VALUE,IP_TREND_QSTATUS", "{tag},{time},{value},{flag}"
PLAIN = "Tag,Timestamp,Value,Quality", "{tag},{time},{value},{flag}"
SYSTEMS = {
    "Wonderware bad": long(*WONDERWARE, 0, 1),
    "Wonderware doubtful": long(*WONDERWARE, 0, 16),
    "Wonderware null": long(*WONDERWARE, 0, 0).replace("2.5", "(null)"),
    "WinCC log": long("VarName;TimeString;VarValue;Validity", "{tag};{time};{value};{flag}", 1, 0).replace(".", ",")
    + f"$RT_OFF$;{T2};0;2\n$RT_COUNT$;7;;\n",
    "Aspen suspect": long(*ASPEN, 0, 1),
    "Aspen edited": long(*ASPEN, 4, 6),
    "Aspen words": long(*ASPEN, "Good", "Suspect"),
    "Ignition": "tagid,intvalue,floatvalue,stringvalue,datevalue,dataintegrity,t_stamp\n"
    + "".join(
        f"A,NULL,{a},NULL,NULL,{flag},{stamp}\nB,{b},NULL,NULL,NULL,192,{stamp}\n"
        for a, b, flag, stamp in [(1.5, 7, 192, MS), (2.5, 8, 0, MS + 10_000), (3.5, 9, 192, MS + 20_000)]
    ),
    "OPC codes": long(*PLAIN, 192, 0),
    "codes with exponents": long(*PLAIN, "1.92E+02", "2.4E+01"),
    "long, other headings": long("Zeit,Messung,Betrag", "{time},{tag},{value}", 0, 0).replace("2.5", "Bad"),
    "long, no header": long("", "{tag},{time},{value}", 0, 0).replace("2.5", ""),
    "long, with details above": f"Start;{T0}\nEnd;{T2}\n" + long(*WONDERWARE, 0, 1),
    "WinCC trend": f'"A Time";"A ValueY";"B Time";"B ValueY"\n{T0};1,5;{T0};7\n{T1};;{T1};8\n{T2};3,5;{T2};9\n',
    "PI DataLink": f"Line 2\n\n,A,B\n{T0},1.5,7\n{T1},[-11059] No Good Data For Calculation,8\n{T2},3.5,9\n",
    "PI, a pair for each tag": f"A,,B,\n{T0},1.5,{T0},7\n{T1},Shutdown,{T1},8\n{T2},3.5,{T2},9\n",
    "names above pairs": f"A,,B,\nTime,Value,Time,Value\n{T0},1.5,{T0},7\n{T1},NaN,{T1},8\n{T2},3.5,{T2},9\n",
    "wide with flags": f"Time,A,A Quality,B,B.Status\n{T0},1.5,192,7,Good\n{T1},2.5,0,8,Good\n{T2},3.5,192,9,Good\n",
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_each_system_gives_its_good_and_bad_samples(read, system):
    export = read(SYSTEMS[system])
    assert list(export.tags) == ["A", "B"]
    a, b = export.tags.values()
    assert a.time.tolist() == b.time.tolist() == [0, 10, 20]
    assert a.good.tolist() == [True, False, True]
    np.testing.assert_array_equal(a.values, [1.5, np.nan, 3.5])
    assert b.values.tolist() == [7, 8, 9]


@pytest.mark.parametrize(("serial", "month"), [(46115, 4), (46085, 3)])
def test_wincc_day_number_settles_day_against_month(read, serial, month):
    # Day 46023 is 1 January 2026, so 46115 is 3 April and 46085 is 4 March.
    rows = [f"A;03/04/2026 {hour}:00:00;1,5;1;{(serial + hour / 24) * 1e6:.0f}\n" for hour in (6, 12)]
    assert read("VarName;TimeString;VarValue;Validity;Time_ms\n" + "".join(rows)).origin.month == month


def test_unknown_flags_are_refused_until_the_good_ones_are_listed(read):
    text = long(*PLAIN, 100, 50)
    with pytest.raises(InputError, match="--good-quality"):
        read(text)
    assert read(text, good_quality=100).tag("A").good.tolist() == [True, False, True]


def test_pairs_of_unequal_length_keep_their_own_times(read):
    export = read("t1,e1,t2,e2\n0,0,0,5\n2,1,1,6\n4,0,2,7\n,,3,8\n")
    assert [tag.time.tolist() for tag in export.tags.values()] == [[0, 2, 4], [0, 1, 2, 3]]


def test_a_rising_residence_time_is_a_tag_and_not_a_second_clock(read):
    export = read("Time (s),Flow,Residence time (s),Level\n0,1,50,2\n1,2,60,3\n2,1,70,1\n")
    assert list(export.tags) == ["Flow", "Residence time", "Level"]


def test_a_slower_tag_has_no_sample_where_a_fast_one_has_a_bad_one(read):
    rows = [f"{t},{'' if t == 4 else t},{'' if t % 3 else 'Bad Input' if t == 6 else t}\n" for t in range(10)]
    fast, slow = read("t (s),fast,slow\n" + "".join(rows)).tags.values()
    assert fast.time[~fast.good].tolist() == [4]
    assert (slow.time.tolist(), slow.good.tolist(), slow.empty) == ([0, 3, 6, 9], [True, True, False, True], 6)


def test_a_tag_that_is_mostly_down_is_still_numeric(read):
    tag = read("t (s),x\n0,I/O Timeout\n1,Calc Failed\n2,No Data\n3,4.5\n").tag("x")
    assert not tag.is_text
    assert tag.faults == {"I/O Timeout": 1, "Calc Failed": 1, "No Data": 1}


def test_lot_names_keep_their_exact_text(read):
    export = read("t (s),Lot,Drum,Grade\n0,00123,007,A1\n1,00123,007,Bad Input\n2,1E5,1.10,B2\n", text="Drum")
    assert export.tag("Lot").values.tolist() == ["00123", "00123", "1E5"]
    assert export.tag("Drum").values.tolist() == ["007", "007", "1.10"]
    assert export.tag("Grade").values.tolist() == ["A1", None, "B2"]


def test_a_long_table_mixes_text_and_numbers(read):
    export = read("tag,t (s),value\nrate,0,1.5\ndrum,0,X9\nrate,1,2.5\n")
    assert (export.tag("rate").values.tolist(), export.tag("drum").values.tolist()) == ([1.5, 2.5], ["X9"])


def test_a_sample_in_another_unit_is_bad(read):
    tag = read("tag,t (s),value,unit\nA,0,1.5,kg/h\nA,1,1500,g/h\nA,2,1.6,kg/h\n").tag("A")
    assert (tag.unit, tag.faults) == ("kg/h", {"in g/h": 1})


def test_a_sentinel_is_warned_of_until_it_is_listed(read):
    text = "t (s),x\n0,1.5\n1,-9999\n2,9.9e37\n"
    assert "--bad-values" in read(text).warnings[0]
    assert read(text, bad_values=-9999).tag("x").good.tolist() == [True, False, False]


def test_replicates_are_averaged_and_a_correction_replaces_its_sample(read):
    replicates = "t (s),x\n0,1\n0,3\n5,4\n5,8\n"
    assert read(replicates).tag("x").values.tolist() == [2, 6]
    assert read(replicates, repeats="keep").tag("x").values.tolist() == [1, 3, 4, 8]
    corrected = read("t (s),x\n0,1\n1,2\n1,5\n2,3\n3,4\n")
    assert corrected.tag("x").values.tolist() == [1, 5, 3, 4]
    assert "differ in value" in corrected.warnings[0]


def test_a_tag_is_found_with_or_without_its_unit(read):
    export = read("t (s),API (% (w/w)),F [kg/h],F [g/s],L[1],L[2]\n0,1,2,3,4,5\n1,1,2,3,4,5\n")
    assert export.tag("API") is export.tag("API (% (w/w))")
    assert (export.tag("API").unit, export.tag("F [g/s]").values[0], export.tag("L[2]").values[0]) == ("% (w/w)", 3, 5)
    with pytest.raises(InputError, match="could be"):
        export.tag("F")
    with pytest.raises(InputError, match='did you mean "API"'):
        export.tag("APJ")


def test_a_rising_temperature_called_t_is_not_a_clock(read):
    export = read(f"Timestamp,T\n,°C\n{T0},20.5\n{T1},21.5\n{T2},22.5\n")
    assert (export.tag("T").unit, export.tag("T").values.tolist()) == ("°C", [20.5, 21.5, 22.5])


def test_a_lot_named_like_a_date_is_text(read):
    export = read(f"Time,x,Lot,Drum\n{T0},1,26-05-20,#12\n{T1},2,26-05-21,#13\n")
    assert [export.tag(name).values.tolist() for name in ("Lot", "Drum")] == [["26-05-20", "26-05-21"], ["#12", "#13"]]
