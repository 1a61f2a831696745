"""The content of `summary.json`."""

import math
import platform
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np

from pharmaflow.report.document import Document, Summary
from pharmaflow.version import __version__

FORMAT = 1


@cache
def list_versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("pyomo", "casadi", "numpy", "scipy", "pandas")}
    return {"pharmaflow": __version__, "python": platform.python_version(), **libraries}


def to_json_value(value: Any) -> Any:
    """Convert nested values to what strict JSON holds. A number that is not finite becomes None."""
    if isinstance(value, float | np.floating):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {str(key): to_json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        # A chart has many thousands of plain numbers, which are not worth a call each.
        return [item if type(item) is float and math.isfinite(item) else to_json_value(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def summarise_document(document: Document) -> Summary:
    """Return the keys that every verb gives, around the verb's own."""
    head = {"format": FORMAT, "title": document.title, "findings": document.findings, "warnings": document.warnings}
    head["more_findings"] = document.more_findings
    return to_json_value({**head, **document.summary, "versions": list_versions(), "inputs": document.inputs})
