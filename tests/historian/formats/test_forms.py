"""However a file is saved, it gives the samples that were written into it."""

import io
import re
import zipfile
from datetime import datetime, time, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pharmaflow as pf
from pharmaflow import historian
from pharmaflow.errors import InputError
from pharmaflow.historian.formats import source, workbook

START = datetime(2026, 5, 21, 23, 59)
STAMPS = [START + timedelta(seconds=20 * step) for step in range(6)]
FLOW = [10.5, 11.25, 9.75, 10.0, 12.125, 11.5]
LEVEL = [1.234, 2.345, 3.456, 4.567, 5.678, 6.5]
HEADER = "Time,Flow [kg/h],Level [L]\n"
ROWS = [f"{stamp},{flow},{level}\n" for stamp, flow, level in zip(STAMPS, FLOW, LEVEL, strict=True)]
BODY = "".join(ROWS)
CLEAN = HEADER + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
FRAME = pd.DataFrame({"Time": STAMPS, "Flow [kg/h]": FLOW, "Level [L]": LEVEL})


def assert_clean(export):
    assert export.origin == START
    assert export.duration == 100
    assert len(export.tags) == 2
    for name, unit, values in (("Flow", "kg/h", FLOW), ("Level", "L", LEVEL)):
        tag = export.tag(name)
        assert (tag.unit, tag.time.tolist(), tag.values.tolist()) == (unit, [0, 20, 40, 60, 80, 100], values)


def each_line(change, text=CLEAN):
    return "".join(change(line) + "\n" for line in text.splitlines())


def book(**sheets):
    made = openpyxl.Workbook()
    made.remove(made.active)
    for name, rows in sheets.items():
        sheet = made.create_sheet(name)
        for row in rows:
            sheet.append(list(row))
    made.save(content := io.BytesIO())
    return content.getvalue()


SHEET = [list(FRAME.columns), *zip(STAMPS, FLOW, LEVEL, strict=True)]
FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "CR": CLEAN.replace("\n", "\r"),
    "CR CR LF": CLEAN.replace("\n", "\r\r\n"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "quoted decimal commas": each_line(lambda line: '"' + line.replace(";", '","') + '"', GERMAN),
    "bars": CLEAN.replace(",", " | "),
    "padded with spaces": CLEAN.replace(",", "    "),
    "single spaces": "Date " + CLEAN.replace(",", " "),
    "spaces before quotes": each_line(lambda line: '"' + line.replace(",", '", "') + '"'),
    "sep line": "sep=;\n" + GERMAN,
    "each row in one cell": each_line(lambda line: f'"{line}"'),
    "trailing separators": HEADER + each_line(lambda line: line + ",,", BODY),
    "titles": "Line 2, blender\nExported,2026-05-22 08:00:00\nInterval,20\n\n" + CLEAN,
    "dated title": "2026-05-22\n" + CLEAN,
    "comments": "# logger 7\n# " + CLEAN,
    "unit row": "Time,Flow,Level\n,(kg/h),(L)\n" + BODY,
    "descriptions and units": "Time,Flow,Level\n,Feeder mass flow,Hopper level\nUnit,kg/h,L\n" + BODY,
    "group row": "Line 2,Feeder,Hopper\n" + CLEAN,
    "notes and blanks": HEADER + "Start\n" + "".join(ROWS[:3]) + "\n,,\nrefill, by hand\n" + "".join(ROWS[3:]),
    "repeated header": HEADER + "".join(ROWS[:3]) + HEADER + "".join(ROWS[3:]),
    "totals": CLEAN + "Total,65.125,23.78\n",
    "newest first": HEADER + "".join(reversed(ROWS)),
    "shuffled": HEADER + "".join(ROWS[at] for at in (2, 0, 1, 5, 3, 4)),
    "repeated stamps": HEADER + "".join(row * 2 for row in ROWS),
    "nearly repeated stamps": HEADER + "".join(row + row.replace(",", ".001,", 1) for row in ROWS),
    "dated footer": CLEAN + "\n2026-05-23\n",
    "codes above descriptions": "Tag,Flow [kg/h],Level [L]\nDescription,Feeder,Hopper\n" + BODY,
    "time in six columns": "Year,Month,Day,Hour,Minute,Second" + HEADER[4:] + re.sub("[-: ]", ",", BODY),
    "upper case": CLEAN.replace("Time", "TIME").replace("Flow", "FLOW"),
    "time last": each_line(lambda line: ",".join(reversed(line.split(",")))),
    "date and time apart": "Date," + HEADER + BODY.replace(" ", ","),
    "units in the cells": "Time,Flow,Level\n"
    + each_line(lambda line: "{},{} kg/h,{} L".format(*line.split(",")), BODY),
    "saved from pandas": FRAME.to_csv(),
    "saved from pandas, time as index": FRAME.set_index("Time").rename_axis(None).to_csv(),
    "Parquet": FRAME.set_index("Time").to_parquet(),
    "workbook": book(Cover=[["Made", 2026]], Data=[["Line 2"], [], *SHEET]),
    "workbook of text": book(Data=[line.split(";") for line in GERMAN.splitlines()]),
    "workbook of one column": book(Data=[[line] for line in GERMAN.splitlines()]),
    "workbook, date and time apart": book(
        Data=[["Date", *SHEET[0]], *([stamp.date(), stamp.time(), *values] for stamp, *values in SHEET[1:])]
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_as_people_save_it_reads_like_the_clean_one(read, form):
    assert_clean(read(FORMS[form]))


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.set_index("Time"),
        FRAME.astype(str),
        FRAME.astype(object),
        pd.DataFrame([["Line 2", None, None], *SHEET]),
        FRAME.set_axis(pd.MultiIndex.from_tuples([("Time", ""), ("Flow", "kg/h"), ("Level", "L")]), axis=1),
    ],
)
def test_a_dataframe_reads_like_the_file(frame):
    assert_clean(historian.read(frame))


def test_a_clean_file_has_no_warnings(read):
    assert read(CLEAN).warnings == ()


@given(
    values=st.lists(st.floats(-1e7, 1e7).map(lambda value: round(value, 2)), min_size=2, max_size=30),
    form=st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), ("|", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    backwards=st.booleans(),
)
def test_any_numbers_come_back_in_any_dialect(tmp_path, values, form, encoding, backwards):
    frame = pd.DataFrame({"t (s)": np.arange(len(values)) * 0.5, "T (°C)": values})
    path = tmp_path / "log.txt"
    frame[:: -1 if backwards else 1].to_csv(path, sep=form[0], decimal=form[1], encoding=encoding, index=False)
    tag = historian.read(path).tag("T")
    assert (tag.unit, tag.values.tolist()) == ("°C", values)


@pytest.mark.parametrize("quote", ["", '"'])
def test_odd_rows_deep_in_a_long_file_keep_their_places(read, quote):
    rows = [f"{second};{quote}{second},5{quote};7\n" for second in range(3000)]
    rows[1000], rows[1500], rows[2000] = "refill\n\n", "1500;Bad Input;7\n", "2000;2000,5\n"
    export = read("t (s);a;b\n" + "".join(rows))
    tag = export.tag("a")
    assert tag.good.sum() == 2998
    assert np.array_equal(tag.values[tag.good], tag.time[tag.good] + 0.5)
    assert export.notes == ((1002, 999.0, "refill"),)
    assert export.tag("b").time[~export.tag("b").good].tolist() == [2000]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234.5", "950.25", "2,000"], [1234.5, 950.25, 2000]),
        (["1.234,5", "950,25", "2.000"], [1234.5, 950.25, 2000]),
        (["1 234,5", "1\u00a0000,25", "−3,5"], [1234.5, 1000.25, -3.5]),
        (["1'234.5", "+2e3", ".5"], [1234.5, 2000, 0.5]),
        (["1,5E-03", "1,234E+03", "2"], [0.0015, 1234, 2]),
        (["TRUE", "FALSE", "true"], [1, 0, 1]),
    ],
)
def test_numbers_are_read_in_each_spelling(read, cells, values):
    text = "t (s)\tx\n" + "".join(f"{at}\t{cell}\n" for at, cell in enumerate(cells))
    assert read(text).tag("x").values.tolist() == values


def test_a_comma_that_may_mark_thousands_is_refused_until_the_mark_is_given(read):
    text = "t (s)\tx\n0\t1,234\n1\t2,500\n"
    with pytest.raises(InputError, match=r'"1,234" is ambiguous.*--decimal'):
        read(text)
    assert read(text, decimal=",").tag("x").values.tolist() == [1.234, 2.5]
    assert read(text, decimal=".").tag("x").values.tolist() == [1234, 2500]


@pytest.mark.parametrize("above", ["", "t,C\n", "Run 5\nOperator,Kim\n\nt,C\ns,g/L\n"])
def test_two_columns_of_whole_numbers_are_not_one_with_decimal_commas(read, above):
    (tag,) = read(above + "0,0\n5,3\n10,5\n15,4\n").tags.values()
    assert (tag.time.tolist(), tag.values.tolist()) == ([0, 5, 10, 15], [0, 3, 5, 4])


def test_one_column_with_decimal_commas_is_not_two(read):
    assert read("Level\n1,5\n2,25\n3,5\n", period="2 s").tag("Level").values.tolist() == [1.5, 2.25, 3.5]


@pytest.mark.parametrize(("name", "encoding"), [("Füllstand", "cp1252"), ("Расход порошка", "cp1251")])
def test_a_guessed_code_page_is_named_in_a_warning(read, name, encoding):
    export = read(f"t (s),{name}\n0,1\n1,2\n".encode(encoding))
    assert list(export.tags) == [name]
    assert encoding in export.warnings[0]


def test_a_sheet_is_chosen_by_name_or_number_and_the_others_are_mentioned(read):
    content = book(First=SHEET, Second=[["t (s)", "x"], [0, 1.5], [1, 2.5], [2, 3.5]])
    assert '"Second"' in read(content).warnings[0]
    assert list(read(content, sheet="second").tags) == list(read(content, sheet=2).tags) == ["x"]
    with pytest.raises(InputError, match='did you mean "Second"'):
        read(content, sheet="Secnod")


def test_a_workbook_number_is_not_regrouped_by_its_neighbours_decimal_commas(read):
    rows = [["t", "x"], [time(8), 1.234], [time(8, 1), "2,5"], [time(8, 2), "3,75"]]
    assert read(book(Data=rows)).tag("x").values.tolist() == [1.234, 2.5, 3.75]


def test_size_limits_are_stated_when_passed(read, monkeypatch):
    far = openpyxl.Workbook()
    far.active["A1"] = far.active["XFD100000"] = 1
    far.save(content := io.BytesIO())
    with pytest.raises(InputError, match="column XFD and row 100,000"):
        read(content.getvalue())
    monkeypatch.setattr(workbook, "MOST_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to"):
        read(book(Data=SHEET))
    monkeypatch.setattr(source, "MOST_BYTES", 100)
    with pytest.raises(InputError, match="over the limit"):
        read(CLEAN)


def zipped():
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr("log.csv", CLEAN)
    return content.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        (HEADER, "no rows of data"),
        (bytes(range(256)) * 4, "is not delimited text"),
        (zipped(), "unpack it"),
        (book(Data=SHEET)[:900], "damaged"),
        (b"PAR1 and no more", "damaged Parquet"),
        ("<html><table>", "web page"),
        ("t (s),x\n0,1,5\n1,2,5\n", "row 2: has more fields"),
        (HEADER + ROWS[0] + ROWS[1].replace(",", ',"', 1) + "".join(ROWS[2:]), "row 3: .*closing quote"),
        (CLEAN + "Time,Level [L],Flow [kg/h]\n" + BODY, "row 8: another table"),
        ("Line 1\n" + CLEAN + "\nLine 2\n" + CLEAN, "row 11: another table"),
        ("Flow,Level\n3,1.5\n2,2.5\n4,3.5\n", "no time column.*--period"),
        ("Sample,Assay\n1,99.5\n2,101.5\n3,98.5\n", "no time column.*--period"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "file",
)
def test_a_file_that_cannot_be_read_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(InputError, match=f"^log.csv: .*{cause}"):
        read(content)


def test_a_missing_file_suggests_its_neighbour(save):
    with pytest.raises(InputError, match=r'no such file.*did you mean "log\.csv"'):
        historian.read(save(CLEAN).with_name("lgo.csv"))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"time": "Tme"}, 'did you mean "Time"'),
        ({"text": "Flw"}, 'did you mean "Flow"'),
        ({"time_zone": "Europe/Berln"}, 'did you mean "Europe/Berlin"'),
        ({"seperator": ";"}, 'did you mean "separator"'),
        ({"time_unit": "kg"}, "not a unit of time"),
        ({"encoding": "rot13"}, "unknown encoding"),
        ({"period": 4}, "has no unit"),
        ({"header_row": 99}, "only 7 rows"),
    ],
)
def test_a_wrong_option_is_refused(read, options, cause):
    with pytest.raises(InputError, match=cause):
        read(CLEAN, **options)


def test_times_of_three_decimals_beside_whole_values_are_two_columns(tmp_path):
    (tmp_path / "log.csv").write_text("time [s],A [kg/h]\n" + "".join(f"{k / 4:.3f},{15 + k}\n" for k in range(9)))
    table = pf.read(tmp_path / "log.csv").table
    assert table.to_numpy(dtype=float).tolist() == [[k / 4, 15 + k] for k in range(9)]
