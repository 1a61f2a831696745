"""One descent in which the states and the decisions are the unknowns of one large programme."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pharmaflow.errors import InputError, quoted
from pharmaflow.flowsheet.signals import Array, every
from pharmaflow.scenarios.optimise.figures import EXTREMES, Figure
from pharmaflow.scenarios.optimise.goal import Goal
from pharmaflow.scenarios.optimise.programme import Programme
from pharmaflow.scenarios.optimise.trials import Trial, Trials

MOST_TIMES = 600


def require_collocable(goal: Goal, trials: Trials) -> None:
    """Refuse, by name, what cannot be written in terms of the collocated states."""
    causes = [
        f"cannot state {quoted(term.figure.name)} as an equation"
        for term in goal.terms()
        if not term.figure.tag or (term.figure.statistic in EXTREMES and not term.figure.has_pieces(term.sign))
    ]
    causes += ["takes one scenario"] * (len(trials.responses) > 1)
    causes += ["cannot vary run.duration" for decision in trials.decisions.all if decision.path == "run.duration"]
    causes += ["cannot follow what a diverter sends on"] * (not trials.responses[0].is_a_pass)
    if causes:
        raise InputError(f'"collocate" {causes[0]}; leave the route out, to solve by shooting', where="run.route")


def _parts(figure: Figure, sign: int, times: Array, values: Any) -> list[Any]:
    """As `Figure.parts`, by arithmetic that Pyomo's variables can take part in."""
    if figure.statistic == "final":
        return [sign * values[-1:]]
    if figure.statistic == "steepest":
        values = np.diff(values) / np.diff(times)
    if figure.statistic in ("largest", "steepest"):
        return [np.concatenate([values, -values])]
    if figure.statistic in EXTREMES:
        return [way * values for way in EXTREMES[figure.statistic]]
    weights = np.convolve(np.diff(times), [0.5, 0.5]) / (times[-1] - times[0])
    mean = weights @ values
    if figure.statistic == "sd":
        mean = (weights @ (values - mean) ** 2) ** 0.5
    return [np.array([sign * mean])]


def collocated(trials: Trials, goal: Goal, start: Trial) -> tuple[Trial, bool, list[str]]:
    """Where it ends, whether it converged there, and the route's warnings."""
    from pharmaflow.flowsheet.solve.dynamic_optimisation import minimise

    programme, response, decisions = Programme.at(start, goal, trials), trials.responses[0], trials.decisions.all
    run, count = response.run(start.choice), len(decisions)
    scenario, figures = run.case.scenario, [figure for _, figure, _ in programme.keys]
    step = scenario.step * np.ceil(scenario.duration / scenario.step / MOST_TIMES)
    only_ends = all(figure.statistic == "final" for figure in figures)
    edges = [scenario.duration, *(at for figure in figures for at in (figure.start, figure.end) if at)]
    times = np.union1d([] if only_ends else every(step, scenario.duration), edges)
    first = {f.tag: np.interp(times, run.trajectory.time, run.trajectory[f.tag]) for f in figures}

    def parts(series: Mapping[str, Any]) -> dict[Any, list[Any]]:
        found = {}
        for index, figure, sign in programme.keys:
            # Where nothing flows a fraction has no value, and so no limit.
            kept = (times >= (figure.start or 0)) & (times <= (figure.end or np.inf)) & np.isfinite(first[figure.tag])
            found[index, figure, sign] = _parts(figure, sign, times[kept], series[figure.tag][kept])
        return found

    added = programme.begin(parts(first))
    # An objective of several pieces has one more unknown, the last, which lies above them all.
    has_pieces = len(programme.evaluated(parts(first), np.zeros(added))[0]) > 1
    added += has_pieces

    def stated(values: Any, series: Mapping[str, Any]) -> tuple[Any, list[Any]]:
        aims, rows = programme.evaluated(parts(series), values[count:])
        return (values[-1], [aims - values[-1], *rows]) if has_pieces else (aims[0], rows)

    optimum = minimise(
        lambda values: response.scenario(values[:count]),
        np.append(start.choice, np.zeros(added)),
        [d.scale_at(value) for d, value in zip(decisions, start.choice, strict=True)] + [1.0] * added,
        [(d.low, d.high) for d in decisions] + [(-np.inf, np.inf)] * added,
        times,
        list(first),
        lambda values, series: 2 + stated(values, series)[0],
        lambda values, series: [(None, row, 0.0) for row in stated(values, series)[1]],
    )
    return trials.attempt(optimum.values[:count]) or start, optimum.converged, optimum.warnings
