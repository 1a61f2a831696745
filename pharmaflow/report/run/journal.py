"""What the report of a live run says beyond that of its journal's replay."""

from collections.abc import Sequence
from dataclasses import replace

from pharmaflow.report.document import Document


def add_journal(document: Document, records: int, last_hash: str, warnings: Sequence[str]) -> Document:
    finding = f"The journal holds {records:,} records. Note its last hash somewhere safe: {last_hash}."
    return replace(
        document,
        kind="Live run",
        findings=[*document.findings, finding],
        summary={**document.summary, "journal": {"records": records, "last_hash": last_hash}},
        warnings=[*warnings, *document.warnings],
    )
