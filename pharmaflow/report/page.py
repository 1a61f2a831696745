"""A document as one HTML page that opens offline."""

from collections.abc import Mapping
from functools import cache
from importlib.resources import files

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from pharmaflow.report.chart import Chart
from pharmaflow.report.document import Code, Content, Document, Drawing
from pharmaflow.report.summary import to_json_value

MOST_ROWS = 300


@cache
def _read_plotly_script() -> str:
    return (files("plotly") / "package_data" / "plotly.min.js").read_text(encoding="utf-8")


def _format_cell(value: object) -> dict[str, object]:
    value = to_json_value(value) if pd.api.types.is_number(value) else value
    if value is None or value is pd.NaT or value is pd.NA:
        return {"text": "", "number": True}
    if isinstance(value, float):
        return {"text": f"{value:.0f}" if 1e5 <= abs(value) < 1e10 else f"{value:.5g}", "number": True}
    return {"text": str(value), "number": isinstance(value, int)}


def _prepare_content(content: Content) -> dict[str, object]:
    """Convert a piece of content to what the template takes."""
    if isinstance(content, Chart):
        return {
            "kind": "chart",
            "title": content.title,
            "half": content.half,
            "figure": to_json_value(content.figure()),
        }
    if isinstance(content, Code):
        return {"kind": "code", "text": content.text, "caption": content.caption}
    if isinstance(content, Drawing):
        return {"kind": "drawing", "svg": content.svg}
    if isinstance(content, str):
        return {"kind": "text", "text": content}
    rows = [[_format_cell(value) for value in row] for row in content.head(MOST_ROWS).itertuples(index=False)]
    columns = [
        {"text": str(name), "number": all(row[index]["number"] for row in rows)}
        for index, name in enumerate(content.columns)
    ]
    return {"kind": "table", "columns": columns, "rows": rows, "hidden": len(content) - len(rows)}


def load_template(name: str) -> Template:
    """Return a template that escapes all that it is given."""
    environment = Environment(
        loader=PackageLoader("pharmaflow.report"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    return environment.get_template(name)


def render_page(document: Document, versions: Mapping[str, str]) -> str:
    """Return the HTML of a document, with Plotly's script in it."""
    sections = [
        {"title": section.title, "content": [_prepare_content(content) for content in section.content]}
        for section in document.sections()
        if len(section.content)
    ]
    template = load_template("page.html")
    return template.render(document=document, sections=sections, versions=versions, plotly=_read_plotly_script())
