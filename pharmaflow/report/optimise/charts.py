"""The charts of an optimisation's page."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from pharmaflow.control.loop import Loop
from pharmaflow.quantities import scale
from pharmaflow.report.chart import Chart, format_heading
from pharmaflow.report.trends import start_time_chart
from pharmaflow.scenarios.optimise.goal import is_difference
from pharmaflow.units.diverter import Diverter
from pharmaflow.units.tablet_press import TabletPress

if TYPE_CHECKING:
    from pharmaflow.flowsheet.scenario import Scenario
    from pharmaflow.scenarios.optimise.solution import Solution
    from pharmaflow.scenarios.optimise.trade_off import TradeOff
    from pharmaflow.scenarios.run import Run

BEFORE, AFTER, OTHER = 1, 0, 7
"""The indices of their colours in the palette."""
MOST_TRENDS = 8


def _draw_before_and_after(
    solution: Solution, index: int, tag: str, unit: str, title: str, *, half: bool
) -> tuple[Chart, float]:
    name = solution.statement.variants[index].name
    scenario = solution.statement.variants[index].case.scenario
    chart, seconds = start_time_chart(
        scenario, f"{title}, in “{name}”" if name else title, format_heading("", unit).strip(), half=half
    )
    for label, outcome in solution.outcomes().items():
        trajectory, colour = outcome.runs[index].trajectory, BEFORE if label == "before" else AFTER
        chart.line(label, trajectory.time / seconds, scale(unit).from_si(trajectory[tag]), colour=colour)
    longest = max(outcome.runs[index].trajectory.time[-1] for outcome in solution.outcomes().values())
    chart.layout["xaxis"]["range"] = [0, longest / seconds]
    return chart, seconds


def draw_profiles(solution: Solution) -> list[Chart]:
    """Draw each optimised input against time."""
    inputs = [profile.variable for profile in solution.statement.profiles]
    return [
        _draw_before_and_after(solution, 0, variable.path, variable.unit, variable.path, half=len(inputs) > 1)[0]
        for variable in inputs
    ]


def _choose_unit_tags(scenario: Scenario, name: str) -> list[str]:
    """Return the tags that show how a loop, a diverter or a press performs."""
    unit = scenario.plant.units.get(name)
    if isinstance(unit, Loop):
        return [unit.measured(), f"{name}.output"]
    return [f"{name}.potency"] if isinstance(unit, Diverter | TabletPress) else []


def _choose_tags(solution: Solution) -> list[str]:
    """Return the tags that explain the objective, the constraints and the decisions."""
    scenario, tags = solution.after.runs[0].case.scenario, []
    for figure in (term.criterion for term in solution.goal.terms()):
        if figure.is_metric:
            tags += _choose_unit_tags(scenario, figure.owner)
        elif any(figure.tag in known for known in (scenario.readings, scenario.signals, scenario.drivers)):
            tags.append(figure.tag)
    for decision in solution.decisions.all:
        tags += _choose_unit_tags(scenario, decision.path.partition(".")[0])
    return list(dict.fromkeys(tags or list(solution.case.outputs)[:2]))[:MOST_TRENDS]


def _add_rejection_limits(chart: Chart, seconds: float, solution: Solution, index: int, name: str) -> None:
    for label, outcome in solution.outcomes().items():
        trajectory, colour = outcome.runs[index].trajectory, BEFORE if label == "before" else AFTER
        for key, legend in (("lower_limit", f"limits {label}"), ("upper_limit", "")):
            limit = scale("%").from_si(trajectory[f"{name}.{key}"])
            chart.line(legend, trajectory.time / seconds, limit, colour=colour, dash=True)
    for decision in solution.after.runs[index].decisions:
        for start, end in decision.periods[:100] if decision.name == name else ():
            chart.span(start / seconds, end / seconds)
    chart.title += " (shaded: rejected after)"


def _add_setpoints(chart: Chart, seconds: float, run: Run, tag: str, unit: str) -> None:
    for name, loop in run.case.scenario.plant.units.items():
        if isinstance(loop, Loop) and loop.measured() == tag:
            setpoint = scale(unit).from_si(run.trajectory[f"{name}.setpoint"])
            chart.line("setpoint", run.trajectory.time / seconds, setpoint, colour=OTHER, dash=True)


def _add_constraints(chart: Chart, solution: Solution, tag: str, unit: str) -> None:
    for constraint in solution.goal.constraints:
        if constraint.criterion.tag == tag and constraint.criterion.statistic in ("min", "max"):
            chart.level(scale(unit).from_si(constraint.limit), constraint.side + constraint.criterion.period)


def draw_trends(solution: Solution, index: int) -> list[Chart]:
    """Draw one scenario before and after, with the limits that apply."""
    run, tags, charts = solution.after.runs[index], _choose_tags(solution), []
    units = run.case.scenario.plant.units
    for tag in tags:
        owner, unit = tag.partition(".")[0], run.case.outputs.get(tag, run.case.scenario.reading(tag).unit)
        is_potency = tag.endswith(".potency")
        unit = "%" if is_potency else unit
        chart, seconds = _draw_before_and_after(solution, index, tag, unit, tag, half=len(tags) > 1 and not is_potency)
        if is_potency and isinstance(units[owner], Diverter):
            _add_rejection_limits(chart, seconds, solution, index, owner)
        for limit in (getattr(units[owner], "spec", None) or ()) if is_potency else ():
            chart.level(100 * limit, "specification")
        _add_setpoints(chart, seconds, run, tag, unit)
        _add_constraints(chart, solution, tag, unit)
        charts.append(chart)
    return charts


def draw_trade_off(solution: Solution, curve: TradeOff) -> Chart:
    """Draw the best objective against the limit of one constraint."""
    stated_objective, constraint = solution.stated_objective, curve.constraint

    def to_x(value: float) -> float:
        return float(scale(constraint.limit.unit).from_si(value, difference=is_difference(constraint.criterion)))

    to_y = scale(stated_objective.unit).from_si
    limits, best = zip(
        *((to_x(limit), to_y(solution.objective(trial.values))) for limit, trial in curve.points if trial), strict=True
    )
    axis, is_wide = format_heading(constraint.name, constraint.limit.unit), 0 < 20 * min(limits) < max(limits)
    chart = Chart(
        f"The best {stated_objective.name} for each limit",
        axis,
        format_heading(stated_objective.name, stated_objective.unit),
        log_x=is_wide,
    )
    chart.line("best possible", limits, best, colour=OTHER).points("", limits, best, colour=OTHER)
    for label, outcome in solution.outcomes().items():
        if math.isfinite(reached := to_x(constraint.reached(outcome.values))) and (reached > 0 or not is_wide):
            chart.points(
                label,
                [reached],
                [to_y(solution.objective(outcome.values))],
                colour=BEFORE if label == "before" else AFTER,
            )
            chart.data[-1]["marker"]["size"] = 12
    return chart
