"""A result or a case as a fragment of HTML, which a notebook shows. It has no script, so it is small and safe."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pharmaflow.quantities import show_time
from pharmaflow.report.document import Document, Drawing
from pharmaflow.report.inputs import build_flowsheet_section
from pharmaflow.report.page import load_template

if TYPE_CHECKING:
    from pharmaflow.case.validation import ValidatedCase

MOST_ROWS = 12


def render_result(document: Document) -> str:
    """Return the verdict, the findings and the warnings, with each table folded below them."""
    return load_template("notebook.html").render(
        kind=document.kind,
        title=document.title,
        succeeded=document.succeeded,
        findings=list(document.findings),
        more=document.more_findings,
        warnings=document.warnings,
        drawing="",
        tables={name: table.to_html(index=False, max_rows=MOST_ROWS) for name, table in document.tables.items()},
    )


def render_case(case: ValidatedCase) -> str:
    """Return the title and the flowsheet."""
    drawings = [item.svg for item in build_flowsheet_section(case).content if isinstance(item, Drawing)]
    return load_template("notebook.html").render(
        kind=f"Case of {show_time(case.scenario.duration)}",
        title=case.title,
        succeeded=True,
        findings=[],
        more=[],
        warnings=case.warnings,
        drawing="".join(drawings),
        tables={},
    )
