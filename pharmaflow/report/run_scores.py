"""A run's prediction beside its measurements."""

from pharmaflow.quantities import scale
from pharmaflow.report.document import Section
from pharmaflow.report.trends import time_axis, trend
from pharmaflow.scenarios.run import Run


def sections(run: Run) -> list[Section]:
    seconds = time_axis(run.case.scenario.duration)[1]
    charts = [
        trend(run.trajectory, [m.tag], m.unit).points(m.series.name, m.time / seconds, scale(m.unit).from_si(m.values))
        for m, _ in run.scores.predictions
    ]
    return [Section("Prediction and measurements", charts)]
