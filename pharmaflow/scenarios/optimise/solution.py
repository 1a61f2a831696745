"""`[optimise]` solved, with a fresh simulation of the case before and after."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pharmaflow import progress
from pharmaflow.case.description import ValidatedCase
from pharmaflow.case.tables.optimise import Profile, Statement
from pharmaflow.errors import InputError, PharmaflowError, SolverError, blaming
from pharmaflow.flowsheet.signals import Array
from pharmaflow.scenarios.optimise.collocation import require_collocable
from pharmaflow.scenarios.optimise.decisions import Decision, Decisions
from pharmaflow.scenarios.optimise.goal import Aim, Constraint, Goal, Values, formulate
from pharmaflow.scenarios.optimise.infeasible import refusal
from pharmaflow.scenarios.optimise.response import Response
from pharmaflow.scenarios.optimise.search import NOTABLE, POLLS, Search, scatter
from pharmaflow.scenarios.optimise.trade_off import TradeOff, trade_off
from pharmaflow.scenarios.optimise.trials import Trial, Trials
from pharmaflow.scenarios.run import Run, simulate

DIGITS = (5, 6, 10)
"""An optimum is written with the first that still meets the constraints, and is simulated as it is written."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """A whole run of each scenario."""

    runs: Sequence[Run]
    values: Values


@dataclass(frozen=True, eq=False)
class Solution:
    case: ValidatedCase
    statement: Statement
    decisions: Decisions
    aim: Aim
    goal: Goal
    choice: Array
    before: Outcome | None
    """None if the case cannot be solved as it stands."""
    after: Outcome
    active: Sequence[Constraint]
    converged: bool
    method: str
    trials: int
    solves: int
    trade_off: TradeOff | None
    warnings: Sequence[str]

    def objective(self, values: Values) -> float:
        return self.aim.sign * self.goal.objective(values)

    def outcomes(self) -> dict[str, Outcome]:
        return ({"before": self.before} if self.before else {}) | {"after": self.after}

    def profiles(self, choice: Array | None = None) -> list[tuple[Profile, list[tuple[Decision, float]]]]:
        """Each profile with its points and their values, by default at the optimum."""
        pairs = list(zip(self.decisions.all, self.choice if choice is None else choice, strict=True))
        points = pairs[len(self.decisions.parameters) :]
        return [(p, [pair for pair in points if pair[0].path == p.variable.path]) for p in self.statement.profiles]


def _outcome(runs: Sequence[Run], goal: Goal) -> Outcome:
    figures = dict.fromkeys(term.figure for term in goal.terms())
    return Outcome(runs, {(index, figure): figure.value(run) for index, run in enumerate(runs) for figure in figures})


def _reason(error: PharmaflowError, case: ValidatedCase) -> str:
    return str(error).splitlines()[0].removeprefix(f"{case.origin.name}: ")


def _samples(cases: Sequence[ValidatedCase], decisions: Decisions, failure: PharmaflowError) -> list[Run]:
    """A run of each scenario at any values that can be solved."""
    for choice in (decisions.first, *scatter(decisions.all, 20)):
        try:
            return [simulate(decisions.applied(case, choice)) for case in cases]
        except (InputError, SolverError):
            continue
    raise failure


def _idle(search: Search, goal: Goal, best: Trial) -> list[int]:
    """The decisions on which nothing depends, near the optimum."""
    sizes = {term: abs(best.values[term[1:]]) for term in goal.terms()}
    moving = {
        index
        for index, trial in search.neighbours(best, POLLS[0])
        if not trial or any(abs(trial.values[t[1:]] - best.values[t[1:]]) > 1e-7 * size for t, size in sizes.items())
    }
    return sorted(set(range(len(best.choice))) - moving)


def _least_changed(search: Search, goal: Goal, best: Trial, idle: Sequence[int]) -> Trial:
    """With the case's own value put back wherever that does as well."""
    allowed = goal.objective(best.values) + 1e-7 * abs(goal.objective(best.values))
    for index in idle:
        choice = np.where(np.arange(len(best.choice)) == index, search.trials.decisions.first, best.choice)
        if (trial := search.trials.attempt(choice)) and goal.is_met(trial.values):
            best = trial if goal.objective(trial.values) <= allowed else best
    return best


def _confirmed(trials: Trials, goal: Goal, best: Trial) -> tuple[Array, Outcome]:
    """The best choice that meets the constraints when it is written out and simulated from nothing."""
    slight = NOTABLE * trials.objective_size(goal, best)
    for trial in [best, *(trial for trial in trials.ranked(goal) if goal.is_met(trial.values))][:20]:
        for digits in DIGITS:
            choice = trials.decisions.rounded(trial.choice, digits)
            try:
                after = _outcome([simulate(trials.decisions.applied(r.case, choice)) for r in trials.responses], goal)
            except (InputError, SolverError):
                continue
            if goal.is_met(after.values) and goal.objective(after.values) <= goal.objective(trial.values) + slight:
                return choice, after
    raise SolverError("optimise: no values that the search found gave the same figures when simulated again")


def _trade_off(search: Search, goal: Goal, best: Trial, statement: Statement, wanted: bool) -> TradeOff | None:
    for constraint in goal.constraints:
        if constraint.name in statement.trade_off:
            return trade_off(search, goal, constraint, statement.trade_off[constraint.name])
    return trade_off(search, goal, [*search.active(goal, best), *goal.constraints][0]) if wanted else None


def _statement(case: ValidatedCase, wants_trade_off: bool) -> Statement:
    statement: Statement | None = case.verb_table("optimise")
    if statement is None:
        example = 'minimise = "gate.rejected" and vary."gate.lower_limit" = { min = "85 %", max = "99 %" }'
        raise InputError(f"is missing; add an [optimise] table, with keys such as {example}", where="optimise")
    if wants_trade_off and not statement.limits:
        raise InputError("is missing; a trade-off curve moves a constraint's limit", where="optimise.subject_to")
    return statement


def _solved(case: ValidatedCase, wants_trade_off: bool, report: Callable[[int], None]) -> Solution:
    statement, warnings = _statement(case, wants_trade_off), []
    collocates = case.route == "collocate"
    cases = [v.case.changed({"run.route": "auto"}) if collocates else v.case for v in statement.variants]
    decisions = Decisions(statement)
    try:
        befores = samples = [simulate(own) for own in cases]
    except (InputError, SolverError) as error:
        befores, samples = [], _samples(cases, decisions, error)
        warnings.append(
            f"The case cannot be solved with its own values, so there is no before ({_reason(error, case)})."
        )
    aim, goal = formulate(statement, samples)
    figures = list(dict.fromkeys(term.figure for term in goal.terms()))
    trials = Trials(decisions, [Response(c, decisions, figures, s) for c, s in zip(cases, samples, strict=True)], goal)
    # With nothing but a diverter's judgement to choose, there are no equations to collocate.
    if collocates := collocates and not trials.solves_once:
        require_collocable(goal, trials)
    search = Search(trials, False, lambda: report(len(trials)))
    search.survey(statement.starts)
    if not trials.valid:
        try:
            trials.require(decisions.first)
        except (InputError, SolverError) as error:
            cause = (
                f"none of {len(trials)} trials within the bounds can be judged; at the first, {_reason(error, case)}"
            )
            raise SolverError(": ".join(filter(None, (case.origin.name, "optimise", cause)))) from None
    if goal.constraints and not goal.is_met(search.nearest(goal.constraints, statement.starts).values):
        raise refusal(search, goal.constraints, statement, case.origin.name)
    search = replace(search, collocates=collocates)
    best, converged = search.lowest(goal, statement.starts)
    curve = _trade_off(search, goal, best, statement, wants_trade_off)
    best = trials.ranked(goal)[0]
    active, idle = search.active(goal, best), _idle(search, goal, best)
    choice, after = _confirmed(trials, goal, _least_changed(search, goal, best, idle))
    warnings += [caution for decision in decisions.parameters for caution in decision.warnings()]
    if idle:
        names = ", ".join(decisions.all[index].name for index in idle)
        warnings.append(f"Near the optimum, neither the objective nor a constraint depends on {names}.")
    return Solution(
        case=case,
        statement=statement,
        decisions=decisions,
        aim=aim,
        goal=goal,
        choice=choice,
        before=_outcome(befores, goal) if befores else None,
        after=after,
        active=active,
        converged=converged,
        method="collocation" if collocates else "shooting",
        trials=len(trials),
        solves=sum(response.solves for response in trials.responses),
        trade_off=curve,
        warnings=list(dict.fromkeys(warnings + search.warnings)),
    )


def optimise(case: ValidatedCase, *, trade_off: bool = False) -> Solution:
    """A problem whose constraints cannot be met is a SolverError that names them."""
    with blaming(case.origin.name), progress.task("Optimising") as done:
        return _solved(case, trade_off, lambda count: done(count / (count + 100)))
