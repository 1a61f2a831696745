import csv
import io

import numpy as np
import pandas as pd
import pytest

from pharmaflow.report.spreadsheet import MANY_ROWS, encode_csv


def test_a_long_table_keeps_its_labels_as_text_and_its_gaps_empty():
    labels, count = ["=SUM(A1)", 'a "b", c\nd', "", None], MANY_ROWS
    table = pd.DataFrame(
        {"tag": pd.array(labels * count, dtype="string"), "value": [1 / 3, np.nan, -2e-9, 7.0] * count}
    )
    head, *rows = csv.reader(io.StringIO(encode_csv(table).decode()))
    assert head == ["tag", "value"] and len(rows) == 4 * count
    assert [row[0] for row in rows[-4:]] == ["'=SUM(A1)", 'a "b", c\nd', "", ""]
    assert rows[-3][1] == ""
    assert [float(rows[index][1]) for index in (-4, -2, -1)] == pytest.approx([1 / 3, -2e-9, 7], rel=1e-9)
