"""The outcome of `pharmaflow rtd fit`: the fit of a tracer test, and what its diagnostics found."""

from typing import NamedTuple

from pharmaflow.estimation.tracer.diagnostics import diagnose
from pharmaflow.estimation.tracer.fit import TracerFit, fit_tracer


class TracerAnalysis(NamedTuple):
    """A fitted tracer test, with the reasons to distrust it."""

    fit: TracerFit
    warnings: list[str]


def analyse_tracer_test(source: object, **options: object) -> TracerAnalysis:
    """Fit a file, a DataFrame or a list of replicates, and run the diagnostics, some of which fit it again."""
    tracer_fit = fit_tracer(source, **options)
    return TracerAnalysis(tracer_fit, diagnose(tracer_fit))
