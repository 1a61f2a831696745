"""A run's control loops."""

from pharmaflow.report.document import Section
from pharmaflow.report.trends import trends
from pharmaflow.scenarios.run import Run


def sections(run: Run) -> list[Section]:
    scenario = run.case.scenario
    return [Section("Control loops", trends(run.trajectory, {p: scenario.reading(p).unit for p in scenario.drivers}))]
