"""Saving a document's files so that a failure leaves earlier ones whole."""

import json
import os
import tempfile
from pathlib import Path

from pharmaflow.errors import InputError
from pharmaflow.report.document import Document
from pharmaflow.report.page import render_page
from pharmaflow.report.spreadsheet import encode_csv
from pharmaflow.report.summary import list_versions, summarise_document

REPORT = "report.html"


def save_document(document: Document, folder: Path) -> Path:
    """Write every file into `folder`, and return the report's path."""
    contents = {name: encode_csv(table) for name, table in document.tables.items()}
    contents |= {name: text.encode() for name, text in document.files.items()}
    contents["summary.json"] = (json.dumps(summarise_document(document), indent=2, allow_nan=False) + "\n").encode()
    contents[REPORT] = render_page(document, list_versions()).encode()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _replace_all(folder, contents)
    except OSError as error:
        cause = (
            f"cannot write the results: {error.strerror or error}; close any that are open, or choose another folder"
        )
        raise InputError(cause, source=str(folder)) from None
    return folder / REPORT


def _replace_all(folder: Path, contents: dict[str, bytes]) -> None:
    # A file that is open in a spreadsheet cannot be replaced on Windows: find that out before replacing any.
    for name in contents:
        if (folder / name).exists():
            (folder / name).open("ab").close()
    with tempfile.TemporaryDirectory(dir=folder, prefix=".writing-") as staging:
        for name, content in contents.items():
            Path(staging, name).write_bytes(content)
        for name in contents:
            os.replace(Path(staging, name), folder / name)
