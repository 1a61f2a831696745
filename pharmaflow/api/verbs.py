"""The verbs that take several cases or a file of data, and so are no methods of one Case."""

from __future__ import annotations

from collections.abc import Sequence
from os import PathLike
from typing import TypeAlias, Unpack

import pandas as pd

from pharmaflow.api.case import Case
from pharmaflow.api.options import CompareOptions, LawOptions, ReadOptions, TracerOptions
from pharmaflow.api.result import Result
from pharmaflow.errors import InputError, quoted

Source: TypeAlias = str | PathLike[str] | pd.DataFrame
"""The path of a file of data, or a table that is already read."""


def compare(*cases: Case, **options: Unpack[CompareOptions]) -> Result:
    """Run several cases, overlay their results and tabulate their metrics.

    Example:
        pf.compare(pf.load("blend-pi"), pf.load("blend-smith"), tags=["blender.fraction.asa"])
    """
    from pharmaflow.report.compare import build_document
    from pharmaflow.scenarios.compare import compare_cases

    if others := [case for case in cases if not isinstance(case, Case)]:
        raise InputError(
            f"compare takes cases, as in compare(pf.load(a), pf.load(b)), not {quoted(type(others[0]).__name__)}"
        )
    comparison = compare_cases([case._validated for case in cases], **options)
    return Result(comparison, build_document(comparison))


def fit_law(source: Source, **options: Unpack[LawOptions]) -> Result:
    """Fit one of Hurley's laws to a table of mean residence times. The options are those of `pharmaflow rtd law`.

    Example:
        pf.fit_law("means.csv", law="flow-speed").findings
    """
    from pharmaflow.estimation.campaign.law_analysis import analyse_means
    from pharmaflow.report.rtd.law import build_document

    analysis = analyse_means(source, **options)
    return Result(analysis, build_document(analysis))


def read(source: Source, **options: Unpack[ReadOptions]) -> Result:
    """Show how a plant export is understood. The options are those of `pharmaflow read`.

    Example:
        pf.read("export.csv", resample="10 s").table
    """
    from pharmaflow.historian.inspection import inspect_export
    from pharmaflow.report.read import build_document

    inspection = inspect_export(source, **options)
    return Result(inspection, build_document(inspection))


def fit_rtd(source: Source | Sequence[Source], **options: Unpack[TracerOptions]) -> Result:
    """Fit a tracer test. The options are those of `pharmaflow rtd fit`.

    Example:
        pf.fit_rtd(frame, signal="NIR", start="30 s", test="pulse").summary
    """
    from pharmaflow.estimation.tracer.analysis import analyse_tracer_test
    from pharmaflow.report.rtd.fit import build_document

    analysis = analyse_tracer_test(source, **options)
    return Result(analysis, build_document(analysis))
