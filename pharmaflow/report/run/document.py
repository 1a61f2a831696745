"""The findings, the summary and the sections of `pharmaflow run`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from pharmaflow.quantities import scale
from pharmaflow.report.chart import Chart, format_heading
from pharmaflow.report.document import Content, Document, Section, Summary
from pharmaflow.report.inputs import build_flowsheet_section, build_inputs_section
from pharmaflow.report.run import charges, diversion, loops, lots, scores, sizes, timeline
from pharmaflow.report.run.findings import describe_run
from pharmaflow.report.run.plot import plot_run
from pharmaflow.report.series import tabulate_tag
from pharmaflow.report.trends import draw_trend, draw_trends
from pharmaflow.scenarios.clock import Clock
from pharmaflow.units.tablet_press import TabletPress

if TYPE_CHECKING:
    from pharmaflow.scenarios.run import Run
    from pharmaflow.scenarios.simulation import Simulation

MOST_CHARTS = 24


def tabulate_results(run: Run) -> pd.DataFrame:
    """Return `results.csv`: each output in its own unit, at the output times."""
    trajectory = run.trajectory
    columns = {
        format_heading(tag, unit): scale(unit).from_si(trajectory[tag][run.rows])
        for tag, unit in run.case.outputs.items()
    }
    return pd.DataFrame({"time [s]": trajectory.time[run.rows], **columns})


def _draw_potencies(run: Run) -> list[Chart]:
    charts = []
    for name, unit in run.case.scenario.plant.units.items():
        if isinstance(unit, TabletPress) and (unit.spec or not run.decisions):
            charts.append(
                draw_trend(run.trajectory, [f"{name}.potency"], "%", "Potency, as a share of the label claim")
            )
            for limit in unit.spec or ():
                charts[-1].level(100 * limit, "specification")
                charts[-1].layout["yaxis"].pop("range", None)
    return charts


def _tabulate_metrics(run: Run) -> pd.DataFrame:
    rows = [
        (name, scale(metric.unit).from_si(metric.value, difference=True), metric.unit)
        for name, metric in run.metrics.items()
    ]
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


def _build_sections(simulation: Simulation, clock: Clock) -> list[Section]:
    run, genealogy = simulation.run, simulation.genealogy
    potency = _draw_potencies(run)
    outputs = {tag: unit for tag, unit in run.case.outputs.items() if not (potency and tag.endswith(".potency"))}
    charts: list[Content] = [*draw_trends(run.trajectory, outputs)]
    if len(charts) > MOST_CHARTS:
        charts[MOST_CHARTS:] = ["The other outputs are in results.csv."]
    route = f"Solved by the {run.trajectory.route} route."
    return [
        *diversion.build_sections(run),
        *timeline.build_sections(run),
        *(lots.build_sections(genealogy, clock) if genealogy else ()),
        Section("Tablets", potency),
        *charges.build_sections(simulation),
        *sizes.build_sections(simulation),
        *scores.build_sections(run),
        build_flowsheet_section(run.case),
        *loops.build_sections(run),
        Section("Trends", charts),
        Section("Metrics", [_tabulate_metrics(run)] if run.metrics else []),
        Section("Hold-up and mass balance", [*_tabulate_rtds(simulation), _tabulate_balances(run), route]),
        build_inputs_section(run.case),
    ]


def summarise_run(run: Run) -> Summary:
    """Return the keys of `summary.json` that every verb with a simulation gives."""
    trajectory = run.trajectory
    return {
        "route": trajectory.route,
        "balance_error": trajectory.balance_error,
        "metrics": {name: metric.value for name, metric in run.metrics.items()},
        "step_errors": trajectory.approximations,
        **diversion.summarise_diversions(run),
    }


def build_document(simulation: Simulation) -> Document:
    """Report a run, with its lots and batches if they were traced."""
    run, genealogy, clock = simulation.run, simulation.genealogy, Clock.of(simulation.run.case)
    return Document(
        title=run.case.title,
        kind="Simulation",
        findings=describe_run(simulation, clock),
        summary=summarise_run(run) | (lots.summarise_lots(genealogy, clock) if genealogy else {}),
        sections=lambda: _build_sections(simulation, clock),
        warnings=[
            *run.warnings,
            *(lots.list_warnings(genealogy, clock) if genealogy else clock.warnings if run.decisions else ()),
        ],
        tables={
            "results.csv": tabulate_results(run),
            **diversion.tabulate_diversions(run),
            **charges.tabulate_charges(simulation),
            **sizes.tabulate_sizes(simulation),
            **(lots.tabulate_lots(genealogy, clock) if genealogy else {}),
        },
        inputs=run.case.hashes,
        succeeded=run.scores.passed,
        plot=lambda tags: plot_run(run, tags),
        series=lambda tag: tabulate_tag(run, tag),
        case=run.case,
    )
