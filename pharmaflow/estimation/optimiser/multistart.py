"""Several descents from seeded starts, so that a local minimum is not taken for the answer."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from pharmaflow import progress
from pharmaflow.case.vary import Variable
from pharmaflow.errors import InputError, SolverError
from pharmaflow.estimation.optimiser.ipopt import Objective, Outcome, descend
from pharmaflow.flowsheet.signals import Array

CANDIDATES = 4
"""Points tried for each further start, of which the best are kept."""
MOST_ROUNDS = 8
SCAN = 12


def scattered(variables: Sequence[Variable], count: int, generator: np.random.Generator) -> Array:
    """A Latin hypercube within the bounds: a row for each point."""
    columns = []
    for v in variables:
        shares = (generator.permutation(count) + generator.random(count)) / count
        columns.append(v.low * (v.high / v.low) ** shares if v.logarithmic else v.low + (v.high - v.low) * shares)
    return np.column_stack(columns)


def _further_starts(problem: Objective, count: int, seed: int) -> list[Array]:
    generator, low, high = np.random.default_rng(seed), *np.array(problem.limits).reshape(-1, 2).T
    valid: list[tuple[float, float, Array]] = []
    for _ in range(MOST_ROUNDS):
        if len(valid) >= count:
            break
        for point in scattered(problem.variables, CANDIDATES * count, generator):
            try:
                objective, constraints = problem.value(point)
            except (InputError, SolverError):
                continue
            if np.isfinite(objective) and np.isfinite(constraints).all():
                valid.append((np.max([low - constraints, constraints - high], initial=0.0), objective, point))
    return [point for *_, point in sorted(valid, key=lambda entry: entry[:2])[:count]]


def _off_the_plateau(problem: Objective, outcome: Outcome) -> Outcome:
    """A variable with no effect here, such as a capacity that is never reached, may have one elsewhere in its range."""
    for index, v in enumerate(problem.variables if problem.curved and outcome.converged else ()):
        hessian = problem.slopes(outcome.values).hessian
        if hessian is None or hessian[index, index] * (v.high - v.low) ** 2 > problem.tolerance:
            continue
        felt: list[tuple[float, Array]] = []
        for value in (np.geomspace if v.low > 0 else np.linspace)(v.low, v.high, SCAN):
            point = np.where(np.arange(len(outcome.values)) == index, value, outcome.values)
            with suppress(InputError, SolverError):
                if abs((objective := problem.value(point).objective) - outcome.objective) > 100 * problem.tolerance:
                    felt.append((objective, point))
        found = descend(problem, min(felt, key=lambda entry: entry[0])[1]) if felt else None
        if found and found.objective < outcome.objective - 100 * problem.tolerance:
            outcome = found
    return outcome


def minimise(problem: Objective, starts: int = 1, seed: int = 0, name: str = "Searching") -> list[Outcome]:
    """The outcome of each start, the best first. The first start is the variables' own first guess."""
    first = np.array([variable.first for variable in problem.variables])
    outcomes: list[Outcome] = []
    with progress.task(name) as done:

        def descend_from(start: Array) -> None:
            if outcome := descend(problem, start, lambda count: done((len(outcomes) + 1 - 0.85**count) / starts)):
                outcomes.append(_off_the_plateau(problem, outcome))

        descend_from(first)
        for start in _further_starts(problem, starts - len(outcomes), seed):
            descend_from(start)
        if not outcomes:
            problem.value(first)
            raise SolverError("the objective is not a number at the first guess, nor anywhere tried within the bounds")
    # Of outcomes that are as good as the best, one that converged speaks for them.
    best = min(outcomes, key=lambda outcome: outcome.rank)
    slack = 100 * problem.tolerance * (1.0 if problem.curved else abs(best.objective))
    return sorted(outcomes, key=lambda o: (not (o.converged and o.objective <= best.objective + slack), o.rank))
