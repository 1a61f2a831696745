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
def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("pyomo", "casadi", "numpy", "scipy", "pandas")}
    return {"pharmaflow": __version__, "python": platform.python_version(), **libraries}


def plain(value: Any) -> Any:
    """Nested values as strict JSON holds them: a number that is not finite becomes None."""
    if isinstance(value, float | np.floating):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def summary(document: Document) -> Summary:
    head = {"format": FORMAT, "title": document.title, "findings": document.findings, "warnings": document.warnings}
    return plain({**head, **document.summary, "versions": versions(), "inputs": document.inputs})
