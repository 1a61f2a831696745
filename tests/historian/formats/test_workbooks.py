import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from pharmaflow import historian


def workbook(rows, number_format="General"):
    """The format is that of the second column."""
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for cell in book.active["B"][1:]:
        cell.number_format = number_format
    book.save(file)
    return file.getvalue()


def column(heading, values):
    return [("t (s)", heading), *enumerate(values)]


@pytest.mark.parametrize("heading", ["Assay (%)", "Assay (% w/w)", "Assay"])
@pytest.mark.parametrize("number_format", ["0%", "0.00%", "0.0 %;[Red]-0.0 %"])
def test_cells_formatted_as_percentages_are_read_as_they_show(read, heading, number_format):
    assay = read(workbook(column(heading, [0.3, 0.01234, 1.07]), number_format)).tag("Assay")
    assert assay.values.tolist() == [30, 1.234, 107] and assay.unit.startswith("%")


@pytest.mark.parametrize("number_format", ['0.0"%"', r"0.0\%", "General"])
def test_a_percent_sign_that_is_only_a_label_does_not_scale(read, number_format):
    export = read(workbook(column("Assay (%)", [0.3, 0.4]), number_format))
    assert export.tag("Assay").values.tolist() == [0.3, 0.4] and not export.warnings


def test_small_percentages_are_warned_of_where_formats_cannot_be_seen(read, monkeypatch):
    monkeypatch.setattr("pharmaflow.historian.formats.workbook.shown_cells", lambda *_: None)
    assert "at most 0.33 %" in read(workbook(column("Assay (%)", [0.3, 0.33]), "0%")).warnings[0]
    assert not read(workbook(column("Assay (%)", [30, 33]))).warnings


def test_a_lot_keeps_the_zeros_that_its_cell_shows(read):
    assert read(workbook(column("Lot", [123, 124]), "00000")).tag("Lot").values.tolist() == ["00123", "00124"]


def test_a_long_lot_number_beside_a_missing_one_keeps_its_digits():
    frame = pd.DataFrame({"t (s)": [0, 1, 2], "Lot": [20240010001, np.nan, 20240010002]})
    assert historian.read(frame).tag("Lot").values.tolist() == ["20240010001", "20240010002"]


def test_an_error_cell_is_a_bad_sample_under_its_own_name(read):
    assert read(workbook(column("Feed", [1.5, "#N/A", 2.5, 3.5]))).tag("Feed").faults == {"#N/A": 1}


def test_formulas_that_were_never_calculated_are_warned_of(read):
    assert "never calculated" in read(workbook(column("Feed", [1.5, "=B2*2", 2.5]))).warnings[0]


def test_merged_headings_may_be_divided_above_their_units(read):
    head = [("Time", "Feeder", None, "NIR"), (None, "PV", "SP", "API"), ("s", "kg/h", "kg/h", "%")]
    export = read(workbook([*head, *((at, 10 + at, 9, 30 - at) for at in range(12))]))
    units = {name: tag.unit for name, tag in export.tags.items()}
    assert units == {"Feeder PV": "kg/h", "Feeder SP": "kg/h", "NIR API": "%"}
