"""Tables as CSV that a spreadsheet opens without running any of it."""

import csv
import io

import numpy as np
import pandas as pd

from pharmaflow.rounding import round_significant

DIGITS = 10
MANY_ROWS, MOST_LABELS = 5000, 50


def _escape_formula(cell: object) -> object:
    """Put an apostrophe before text that starts like a formula, which a spreadsheet would otherwise run."""
    return "'" + cell if isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r")) else cell


def encode_csv(table: pd.DataFrame) -> bytes:
    """Encode a table as UTF-8, with a byte-order mark only where Excel would otherwise misread a character."""
    head = io.StringIO()
    csv.writer(head, lineterminator="\n").writerow(_escape_formula(str(name)) for name in table.columns)
    if table.shape[1] > 1 and all(kind == np.float64 for kind in table.dtypes):
        body = _encode_numbers(table)
    elif table.shape[1] > 1 and len(table) > MANY_ROWS and not any(kind == object for kind in table.dtypes):  # noqa: E721
        body = _encode_labelled_numbers(table)
    else:
        body = _encode_cells(table).encode()
    content = head.getvalue().encode() + body
    return content if content.isascii() else b"\xef\xbb\xbf" + content


def _encode_cells(table: pd.DataFrame) -> str:
    cells = table.map(_escape_formula)
    return cells.to_csv(index=False, header=False, float_format=f"%.{DIGITS}g", lineterminator="\n")


def _encode_labelled_numbers(table: pd.DataFrame) -> bytes:
    """Encode a long table whose columns of text hold few different values, each of which is encoded once."""
    import pyarrow
    import pyarrow.compute

    columns = []
    for _, column in table.items():
        if column.dtype == np.float64:
            numbers = pyarrow.array(round_significant(column.to_numpy(), DIGITS) + 0.0, from_pandas=True)
            columns.append(numbers.cast(pyarrow.string()).fill_null(""))
        else:
            codes, labels = pd.factorize(column, use_na_sentinel=False)
            if len(labels) > MOST_LABELS:
                return _encode_cells(table).encode()
            # Beside an empty cell, since a row of one empty cell is written as two quotes.
            cells = [_encode_cells(pd.DataFrame([[label, ""]]))[:-2] for label in labels]
            columns.append(pyarrow.array(cells, pyarrow.string()).take(codes))
    rows = pyarrow.compute.binary_join_element_wise(*columns, ",")
    return ("\n".join(rows.to_pylist()) + "\n").encode()


def _encode_numbers(table: pd.DataFrame) -> bytes:
    """Encode a table of numbers with Arrow, which is many times faster than pandas on a long one."""
    import pyarrow
    import pyarrow.csv

    # Adding zero turns −0 into 0.
    rounded = (round_significant(column.to_numpy(), DIGITS) + 0.0 for _, column in table.items())
    columns = [pyarrow.array(column, from_pandas=True) for column in rounded]
    sink = io.BytesIO()
    names = [str(index) for index in range(len(columns))]
    pyarrow.csv.write_csv(pyarrow.table(columns, names=names), sink, pyarrow.csv.WriteOptions(include_header=False))
    return sink.getvalue()
