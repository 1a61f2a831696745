"""A descent by collocation, in which the states and the decisions are the unknowns of one nonlinear program."""

from collections.abc import Mapping, Sequence

import numpy as np

from pharmaflow.errors import InputError, quoted
from pharmaflow.flowsheet.aliases import Expr
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import Array, every
from pharmaflow.scenarios.optimise.criteria import EXTREMES, Criterion
from pharmaflow.scenarios.optimise.epigraph import EpigraphProgram, PartsKey
from pharmaflow.scenarios.optimise.goal import Goal
from pharmaflow.scenarios.optimise.trials import Trial, Trials

MOST_TIMES = 600


def require_collocable(goal: Goal, trials: Trials) -> None:
    """Refuse, by name, what cannot be written in terms of the collocated states."""
    causes = [
        f"cannot state {quoted(term.criterion.name)} as an equation"
        for term in goal.terms()
        if not term.criterion.tag or (term.criterion.statistic in EXTREMES and not term.criterion.has_pieces(term.sign))
    ]
    causes += ["takes one scenario"] * (len(trials.simulators) > 1)
    causes += ["cannot vary run.duration" for decision in trials.decisions.all if decision.path == "run.duration"]
    causes += ["cannot follow what a diverter sends on"] * (not trials.simulators[0].is_pass_through)
    if causes:
        raise InputError(f'"collocate" {causes[0]}; leave the route out, to solve by shooting', where="run.route")


def _parts(criterion: Criterion, sign: int, times: Array, values: Array) -> list[Array]:
    """Do what `Criterion.parts` does, by arithmetic that also works on arrays of Pyomo variables."""
    if criterion.statistic == "final":
        return [sign * values[-1:]]
    if criterion.statistic == "steepest":
        values = np.diff(values) / np.diff(times)
    if criterion.statistic in ("largest", "steepest"):
        return [np.concatenate([values, -values])]
    if criterion.statistic in EXTREMES:
        return [direction * values for direction in EXTREMES[criterion.statistic]]
    weights = np.convolve(np.diff(times), [0.5, 0.5]) / (times[-1] - times[0])
    mean = weights @ values
    if criterion.statistic == "sd":
        mean = (weights @ (values - mean) ** 2) ** 0.5
    return [np.array([sign * mean])]


def _reading_times(scenario: Scenario, criteria: Sequence[Criterion]) -> Array:
    """Return the times at which the tags are read: an even grid, and the ends of the run and of each period."""
    step = scenario.step * np.ceil(scenario.duration / scenario.step / MOST_TIMES)
    only_ends = all(criterion.statistic == "final" for criterion in criteria)
    edges = [scenario.duration, *(at for criterion in criteria for at in (criterion.start, criterion.end) if at)]
    return np.union1d([] if only_ends else every(step, scenario.duration), edges)


def descend_by_collocation(trials: Trials, goal: Goal, start: Trial) -> tuple[Trial, bool, list[str]]:
    """Return the trial at which the descent ends, whether it converged there, and the route's warnings."""
    from pharmaflow.flowsheet.solve.dynamic_optimisation import minimise

    program, simulator, decisions = (
        EpigraphProgram.around(start, goal, trials),
        trials.simulators[0],
        trials.decisions.all,
    )
    run, count = simulator.run(start.choice), len(decisions)
    criteria = [criterion for _, criterion, _ in program.keys]
    times = _reading_times(run.case.scenario, criteria)
    initial_series = {
        criterion.tag: np.interp(times, run.trajectory.time, run.trajectory[criterion.tag]) for criterion in criteria
    }

    def parts_of(series: Mapping[str, Array]) -> dict[PartsKey, list[Array]]:
        found = {}
        for index, criterion, sign in program.keys:
            # Where nothing flows a fraction has no value, and so no limit.
            in_period = (
                (times >= (criterion.start or 0))
                & (times <= (criterion.end or np.inf))
                & np.isfinite(initial_series[criterion.tag])
            )
            found[index, criterion, sign] = _parts(criterion, sign, times[in_period], series[criterion.tag][in_period])
        return found

    auxiliary = program.set_origin(parts_of(initial_series))
    # An objective of several pieces has one more unknown, the last, which lies above them all.
    has_pieces = len(program.evaluate(parts_of(initial_series), np.zeros(auxiliary))[0]) > 1
    auxiliary += has_pieces

    def formulate(values: Array, series: Mapping[str, Array]) -> tuple[Expr, list[Array]]:
        objectives, rows = program.evaluate(parts_of(series), values[count:])
        return (values[-1], [objectives - values[-1], *rows]) if has_pieces else (objectives[0], rows)

    optimum = minimise(
        lambda values: simulator.scenario(values[:count]),
        np.append(start.choice, np.zeros(auxiliary)),
        [decision.scale_at(value) for decision, value in zip(decisions, start.choice, strict=True)] + [1.0] * auxiliary,
        [(decision.low, decision.high) for decision in decisions] + [(-np.inf, np.inf)] * auxiliary,
        times,
        list(initial_series),
        lambda values, series: 2 + formulate(values, series)[0],
        lambda values, series: [(None, row, 0.0) for row in formulate(values, series)[1]],
    )
    return trials.try_evaluate(optimum.values[:count]) or start, optimum.converged, optimum.warnings
