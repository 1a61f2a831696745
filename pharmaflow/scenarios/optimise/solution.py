"""The solution of `[optimise]`, with a fresh simulation of the case before and after."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pharmaflow import progress
from pharmaflow.case.tables.optimise import ProblemStatement, Profile
from pharmaflow.case.validation import ValidatedCase
from pharmaflow.errors import InputError, PharmaflowError, SolverError, errors_in_source
from pharmaflow.flowsheet.signals import Array
from pharmaflow.scenarios.optimise.collocation import require_collocable
from pharmaflow.scenarios.optimise.decisions import Decision, Decisions
from pharmaflow.scenarios.optimise.goal import Constraint, CriterionValues, Goal, StatedObjective, formulate
from pharmaflow.scenarios.optimise.infeasible import explain_infeasibility
from pharmaflow.scenarios.optimise.search import NOTABLE_GAIN, POLL_STEPS, Search, sample_latin_hypercube
from pharmaflow.scenarios.optimise.simulator import ScenarioSimulator
from pharmaflow.scenarios.optimise.trade_off import TradeOff, trace_trade_off
from pharmaflow.scenarios.optimise.trials import Trial, Trials
from pharmaflow.scenarios.run import Run, simulate

DIGITS = (5, 6, 10)
"""An optimum is written with the first that still meets the constraints, and is simulated as it is written."""


@dataclass(frozen=True, eq=False)
class ScenarioRuns:
    """A whole run of each scenario."""

    runs: Sequence[Run]
    values: CriterionValues


@dataclass(frozen=True, eq=False)
class Solution:
    case: ValidatedCase
    statement: ProblemStatement
    decisions: Decisions
    stated_objective: StatedObjective
    goal: Goal
    choice: Array
    before: ScenarioRuns | None
    """None if the case cannot be solved as it stands."""
    after: ScenarioRuns
    active: Sequence[Constraint]
    converged: bool
    method: str
    trials: int
    solves: int
    trade_off: TradeOff | None
    warnings: Sequence[str]

    def objective(self, values: CriterionValues) -> float:
        return self.stated_objective.sign * self.goal.objective(values)

    def outcomes(self) -> dict[str, ScenarioRuns]:
        return ({"before": self.before} if self.before else {}) | {"after": self.after}

    def profiles(self, choice: Array | None = None) -> list[tuple[Profile, list[tuple[Decision, float]]]]:
        """Return each profile with its points and their values, by default at the optimum."""
        pairs = list(zip(self.decisions.all, self.choice if choice is None else choice, strict=True))
        points = pairs[len(self.decisions.parameters) :]
        profiles = []
        for profile in self.statement.profiles:
            path = profile.variable.path
            profiles.append((profile, [(point, value) for point, value in points if point.path == path]))
        return profiles


def _score_runs(runs: Sequence[Run], goal: Goal) -> ScenarioRuns:
    criteria = dict.fromkeys(term.criterion for term in goal.terms())
    return ScenarioRuns(
        runs, {(index, criterion): criterion.value(run) for index, run in enumerate(runs) for criterion in criteria}
    )


def _first_line(error: PharmaflowError, case: ValidatedCase) -> str:
    return str(error).splitlines()[0].removeprefix(f"{case.origin.name}: ")


def _find_solvable_runs(cases: Sequence[ValidatedCase], decisions: Decisions, failure: PharmaflowError) -> list[Run]:
    """Return a run of each scenario at any values that can be solved."""
    for choice in (decisions.first, *sample_latin_hypercube(decisions.all, 20)):
        try:
            return [simulate(decisions.apply(case, choice)) for case in cases]
        except (InputError, SolverError):
            continue
    raise failure


def _find_idle_decisions(search: Search, goal: Goal, best: Trial) -> list[int]:
    """Return the indices of the decisions on which nothing depends near the optimum."""
    at_best = {(term.scenario, term.criterion): best.values[term.scenario, term.criterion] for term in goal.terms()}

    def differs(trial: Trial) -> bool:
        return any(abs(trial.values[key] - value) > 1e-7 * abs(value) for key, value in at_best.items())

    influential = {index for index, trial in search.neighbours(best, POLL_STEPS[0]) if not trial or differs(trial)}
    return sorted(set(range(len(best.choice))) - influential)


def _reset_idle_decisions(search: Search, goal: Goal, best: Trial, idle: Sequence[int]) -> Trial:
    """Put the case's own value back into each idle decision where that does as well."""
    allowed = goal.objective(best.values) + 1e-7 * abs(goal.objective(best.values))
    for index in idle:
        choice = np.where(np.arange(len(best.choice)) == index, search.trials.decisions.first, best.choice)
        if (trial := search.trials.try_evaluate(choice)) and goal.is_met(trial.values):
            best = trial if goal.objective(trial.values) <= allowed else best
    return best


def _confirm(trials: Trials, goal: Goal, best: Trial) -> tuple[Array, ScenarioRuns]:
    """Return the best choice that still meets the constraints when it is written out and simulated afresh."""
    negligible = NOTABLE_GAIN * trials.objective_scale(goal, best)
    for trial in [best, *(trial for trial in trials.rank(goal) if goal.is_met(trial.values))][:20]:
        for digits in DIGITS:
            choice = trials.decisions.round(trial.choice, digits)
            try:
                runs = [simulate(trials.decisions.apply(simulator.case, choice)) for simulator in trials.simulators]
                after = _score_runs(runs, goal)
            except (InputError, SolverError):
                continue
            if goal.is_met(after.values) and goal.objective(after.values) <= goal.objective(trial.values) + negligible:
                return choice, after
    raise SolverError("optimise: no values that the search found gave the same figures when simulated again")


def _requested_trade_off(
    search: Search, goal: Goal, best: Trial, statement: ProblemStatement, is_requested: bool
) -> TradeOff | None:
    for constraint in goal.constraints:
        if constraint.name in statement.trade_off:
            return trace_trade_off(search, goal, constraint, statement.trade_off[constraint.name])
    return (
        trace_trade_off(search, goal, [*search.active_constraints(goal, best), *goal.constraints][0])
        if is_requested
        else None
    )


def _require_statement(case: ValidatedCase, wants_trade_off: bool) -> ProblemStatement:
    statement: ProblemStatement | None = case.verb_table("optimise")
    if statement is None:
        example = 'minimise = "gate.rejected" and vary."gate.lower_limit" = { min = "85 %", max = "99 %" }'
        raise InputError(f"is missing; add an [optimise] table, with keys such as {example}", where="optimise")
    if wants_trade_off and not statement.limits:
        raise InputError("is missing; a trade-off curve moves a constraint's limit", where="optimise.subject_to")
    return statement


def _require_valid_trial(trials: Trials, case: ValidatedCase) -> None:
    if trials.valid:
        return
    try:
        trials.evaluate(trials.decisions.first)
    except (InputError, SolverError) as error:
        cause = (
            f"none of {len(trials)} trials within the bounds can be judged; at the first, {_first_line(error, case)}"
        )
        raise SolverError(": ".join(filter(None, (case.origin.name, "optimise", cause)))) from None


def _decision_warnings(decisions: Decisions, idle: Sequence[int]) -> list[str]:
    warnings = [warning for decision in decisions.parameters for warning in decision.warnings()]
    if idle:
        names = ", ".join(decisions.all[index].name for index in idle)
        warnings.append(f"Near the optimum, neither the objective nor a constraint depends on {names}.")
    return warnings


def _solve(case: ValidatedCase, wants_trade_off: bool, report_progress: Callable[[int], None]) -> Solution:
    statement, warnings = _require_statement(case, wants_trade_off), []
    uses_collocation = case.route == "collocate"
    cases = [
        variant.case.changed({"run.route": "auto"}) if uses_collocation else variant.case
        for variant in statement.variants
    ]
    decisions = Decisions(statement)
    try:
        runs_before = samples = [simulate(scenario_case) for scenario_case in cases]
    except (InputError, SolverError) as error:
        runs_before, samples = [], _find_solvable_runs(cases, decisions, error)
        warnings.append(
            f"The case cannot be solved with its own values, so there is no before ({_first_line(error, case)})."
        )
    stated_objective, goal = formulate(statement, samples)
    criteria = list(dict.fromkeys(term.criterion for term in goal.terms()))
    simulators = [
        ScenarioSimulator(scenario_case, decisions, criteria, sample)
        for scenario_case, sample in zip(cases, samples, strict=True)
    ]
    trials = Trials(decisions, simulators, goal)
    # With nothing but a diverter's settings to choose, there are no equations to collocate.
    if uses_collocation := uses_collocation and not trials.solves_once:
        require_collocable(goal, trials)
    search = Search(trials, False, lambda: report_progress(len(trials)))
    search.explore(statement.starts)
    _require_valid_trial(trials, case)
    if goal.constraints and not goal.is_met(search.find_feasible(goal.constraints, statement.starts).values):
        raise explain_infeasibility(search, goal.constraints, statement, case.origin.name)
    search = replace(search, uses_collocation=uses_collocation)
    best, converged = search.minimise(goal, statement.starts)
    curve = _requested_trade_off(search, goal, best, statement, wants_trade_off)
    best = trials.rank(goal)[0]
    active, idle = search.active_constraints(goal, best), _find_idle_decisions(search, goal, best)
    choice, after = _confirm(trials, goal, _reset_idle_decisions(search, goal, best, idle))
    warnings += _decision_warnings(decisions, idle)
    return Solution(
        case=case,
        statement=statement,
        decisions=decisions,
        stated_objective=stated_objective,
        goal=goal,
        choice=choice,
        before=_score_runs(runs_before, goal) if runs_before else None,
        after=after,
        active=active,
        converged=converged,
        method="collocation" if uses_collocation else "shooting",
        trials=len(trials),
        solves=sum(simulator.solves for simulator in trials.simulators),
        trade_off=curve,
        warnings=list(dict.fromkeys(warnings + search.warnings)),
    )


def optimise(case: ValidatedCase, *, trade_off: bool = False) -> Solution:
    """Solve the case's `[optimise]` table. Constraints that cannot be met are a SolverError that names them."""
    with errors_in_source(case.origin.name), progress.task("Optimising") as done:
        return _solve(case, trade_off, lambda count: done(count / (count + 100)))
