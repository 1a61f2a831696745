"""The form that every report takes: findings, a summary, tables and the sections of a page."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from pharmaflow.report.chart import Chart

if TYPE_CHECKING:
    from pharmaflow.case.saving import CaseFile
    from pharmaflow.case.validation import ValidatedCase

MOST_FINDINGS = 6
"""A verdict and five more."""


@dataclass(frozen=True)
class Code:
    """Text shown as it is, in a fixed-width box. With a `caption`, it starts folded."""

    text: str
    caption: str = ""


@dataclass(frozen=True)
class Drawing:
    """SVG markup of our own making. Its author escapes users' text."""

    svg: str


Content: TypeAlias = str | pd.DataFrame | Chart | Code | Drawing
Summary: TypeAlias = dict[str, Any]
"""A part of `summary.json`. It may hold NumPy values and NaN, which are converted when it is written."""
TomlValue: TypeAlias = str | float | list[Any] | dict[str, Any]
"""A value that a report offers to be pasted into a case file."""


@dataclass(frozen=True)
class Section:
    """A heading with paragraphs, tables and charts. Neighbouring `half` charts sit side by side."""

    title: str
    content: Sequence[Content]


@dataclass(frozen=True)
class Document:
    """The report of one outcome. Sections are made only when a page is asked for."""

    title: str
    kind: str
    """What was done, such as "Simulation"."""
    findings: Sequence[str]
    """The verdict, and then the rest in order of what matters most. They are printed, and lead the page."""
    summary: Mapping[str, Any]
    """The verb's own keys of `summary.json`, in SI."""
    sections: Callable[[], Sequence[Section]]
    warnings: Sequence[str] = ()
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    """CSV files by name. The first is the result's `table`."""
    files: Mapping[str, "str | CaseFile"] = field(default_factory=dict)
    """Further files by name: text, or a case that is saved with its data. The first case is `Result.case`."""
    inputs: Mapping[str, str] = field(default_factory=dict)
    """The SHA-256 of each input, by its name."""
    succeeded: bool = True
    """False for a fit that did not converge or a criterion not met: exit status 1."""
    plot: Callable[[Sequence[str]], Chart | Sequence[Chart]] | None = None
    """Draws the named tags, for `Result.plot`."""
    series: Callable[[str], pd.Series] | None = None
    """Gives a tag in SI against seconds, for `result[tag]`."""
    case: "ValidatedCase | None" = None
    """The case as it was run, for `Result.case` if `files` has none."""
    more_findings: Sequence[str] = ()
    """Those that are folded away on the page. Findings beyond the first few are moved here."""
    is_listing: bool = False
    """Whether the findings are a list that was asked for, and so are all kept."""

    def __post_init__(self) -> None:
        if len(self.findings) > MOST_FINDINGS and not self.is_listing:
            object.__setattr__(self, "more_findings", [*self.findings[MOST_FINDINGS:], *self.more_findings])
            object.__setattr__(self, "findings", self.findings[:MOST_FINDINGS])
