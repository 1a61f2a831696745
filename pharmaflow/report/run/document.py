"""The document of `pharmaflow run`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pharmaflow.quantities import scale, show, show_time
from pharmaflow.report.chart import Chart, heading
from pharmaflow.report.document import Content, Document, Section, Summary
from pharmaflow.report.inputs import flowsheet_section, inputs_section
from pharmaflow.report.run import diversion, loops, lots, scores
from pharmaflow.report.trends import plot, trend, trends
from pharmaflow.scenarios.clock import Clock
from pharmaflow.units.tablet_press import TabletPress

if TYPE_CHECKING:
    from pharmaflow.scenarios.run import Run
    from pharmaflow.scenarios.simulation import Simulation

MOST_CHARTS = 24


def results_table(run: Run) -> pd.DataFrame:
    trajectory = run.trajectory
    columns = {
        heading(tag, unit): scale(unit).from_si(trajectory[tag][run.rows]) for tag, unit in run.case.outputs.items()
    }
    return pd.DataFrame({"time [s]": trajectory.time[run.rows], **columns})


def _spread(run: Run, tag: str) -> str:
    values, time, unit = run.trajectory[tag], run.trajectory.time, run.case.scenario.reading(tag).unit
    low, high = int(np.nanargmin(values)), int(np.nanargmax(values))
    lowest, highest = show(values[low], unit), show(values[high], unit)
    if lowest == highest:
        return f"stays at {lowest}"
    return f"ranges from {lowest} (at {show_time(time[low])}) to {highest} (at {show_time(time[high])})"


def _product_findings(run: Run) -> list[str]:
    """What leaves the plant, where no unit has said so in its own terms."""
    scenario, findings = run.case.scenario, []
    for name in scenario.plant.products[:1]:
        fractions = [tag for tag in scenario.readings if tag.startswith(f"{name}.fraction.")]
        fractions = [tag for tag in fractions if not run.findings and run.metric(f"{tag}.max").value > 0]
        if fractions:
            # The component that moves most, beside its own level, is the one that an upset is about.
            tag = max(
                fractions, key=lambda tag: round(run.metric(f"{tag}.range").value / run.metric(f"{tag}.max").value, 4)
            )
            findings.append(f"The share of {tag.rpartition('.')[2]} leaving {name} {_spread(run, tag)}.")
        findings.append(f"The flow leaving {name} {_spread(run, f'{name}.flow')}.")
    return findings


def _balance_finding(run: Run) -> str:
    balances = run.trajectory.balances.values()
    fed, left = (show(sum(getattr(b, key) for b in balances), "kg") for key in ("fed", "left"))
    error = abs(run.trajectory.balance_error)
    return (
        f"{fed} was fed and {left} left; with the hold-up, the worst component's balance is off by {error:.0e} of it."
    )


def _potency_charts(run: Run) -> list[Chart]:
    charts = []
    for name, unit in run.case.scenario.plant.units.items():
        if isinstance(unit, TabletPress) and (unit.spec or not run.decisions):
            charts.append(trend(run.trajectory, [f"{name}.potency"], "%", "Potency, as a share of the label claim"))
            for limit in unit.spec or ():
                charts[-1].level(100 * limit, "specification")
                charts[-1].layout["yaxis"].pop("range", None)
    return charts


def metrics_table(run: Run) -> pd.DataFrame:
    rows = [(name, scale(m.unit).from_si(m.value, difference=True), m.unit) for name, m in run.metrics.items()]
    return pd.DataFrame(rows, columns=["Metric", "Value", "Unit"])


def _tabulate_rtds(simulation: Simulation) -> list[Content]:
    trajectory = simulation.run.trajectory
    rows = [
        (
            name,
            rtd.mean,
            rtd.sd,
            rtd.delay,
            trajectory[f"{name}.holdup"][0],
            trajectory.approximations.get(name, 0.0) * 100,
        )
        for name, rtd in simulation.initial_rtds.items()
    ]
    columns = ["Unit, at the start", "Mean [s]", "sd [s]", "Delay [s]", "Hold-up [kg]", "Bound on step error [%]"]
    table = pd.DataFrame(rows, columns=columns)
    return [table if trajectory.approximations else table.iloc[:, :-1]] if rows else []


def _tabulate_balances(run: Run) -> pd.DataFrame:
    rows = [(name, *balance, balance.lost) for name, balance in run.trajectory.balances.items()]
    terms = ("Held at first", "Fed", "Made", "Left", "Held at last", "Unaccounted")
    return pd.DataFrame(rows, columns=["Component", *(f"{term} [kg]" for term in terms)])


def run_sections(simulation: Simulation, clock: Clock) -> list[Section]:
    run, tree = simulation.run, simulation.genealogy
    potency = _potency_charts(run)
    outputs = {tag: unit for tag, unit in run.case.outputs.items() if not (potency and tag.endswith(".potency"))}
    charts: list[Content] = [*trends(run.trajectory, outputs)]
    if len(charts) > MOST_CHARTS:
        charts[MOST_CHARTS:] = ["The other outputs are in results.csv."]
    route = f"Solved by the {run.trajectory.route} route."
    return [
        *diversion.sections(run),
        *(lots.sections(tree, clock) if tree else ()),
        Section("Tablets", potency),
        *scores.sections(run),
        flowsheet_section(run.case),
        *loops.sections(run),
        Section("Trends", charts),
        Section("Metrics", [metrics_table(run)] if run.metrics else []),
        Section("Hold-up and mass balance", [*_tabulate_rtds(simulation), _tabulate_balances(run), route]),
        inputs_section(run.case),
    ]


def run_summary(run: Run) -> Summary:
    trajectory = run.trajectory
    return {
        "route": trajectory.route,
        "balance_error": trajectory.balance_error,
        "metrics": {name: metric.value for name, metric in run.metrics.items()},
        "step_errors": trajectory.approximations,
        **diversion.summary(run),
    }


def build_document(simulation: Simulation) -> Document:
    run, tree, clock = simulation.run, simulation.genealogy, Clock.of(simulation.run.case)
    decided = 2 * len(run.decisions)
    return Document(
        title=run.case.title,
        kind="Simulation",
        findings=[
            *run.findings[:decided],
            *diversion.findings(run),
            *(lots.findings(tree, clock) if tree else ()),
            *run.findings[decided:],
            *_product_findings(run),
            _balance_finding(run),
        ],
        summary=run_summary(run) | (lots.summary(tree, clock) if tree else {}),
        sections=lambda: run_sections(simulation, clock),
        warnings=[*run.warnings, *(lots.warnings(tree, clock) if tree else clock.warnings if run.decisions else ())],
        tables={
            "results.csv": results_table(run),
            **diversion.tables(run),
            **(lots.tables(tree, clock) if tree else {}),
        },
        inputs=run.case.hashes,
        succeeded=run.scores.passed,
        plot=lambda tags: plot(run.trajectory, run.case.outputs, tags),
    )
