"""Several descents from seeded starts, so that a local minimum is not taken for the answer."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from pharmaflow import progress
from pharmaflow.case.vary import Variable
from pharmaflow.errors import InputError, SolverError
from pharmaflow.estimation.optimiser.ipopt import DescentResult, MinimisationProblem, descend
from pharmaflow.flowsheet.signals import Array

CANDIDATES = 4
"""Points tried for each further start, of which the best are kept."""
MOST_ROUNDS = 8
SCAN_POINTS = 12


def latin_hypercube(variables: Sequence[Variable], count: int, generator: np.random.Generator) -> Array:
    """Draw a Latin hypercube within the bounds, with a row for each point.

    SciPy's `qmc.LatinHypercube` is not used: importing `scipy.stats` adds half as much again to a fit's import time,
    and it draws other points from the same seed, so a stored case would give other results.
    """
    columns = []
    for variable in variables:
        fractions = (generator.permutation(count) + generator.random(count)) / count
        columns.append(
            variable.low * (variable.high / variable.low) ** fractions
            if variable.logarithmic
            else variable.low + (variable.high - variable.low) * fractions
        )
    return np.column_stack(columns)


def _choose_further_starts(problem: MinimisationProblem, count: int, seed: int) -> list[Array]:
    """Return the best `count` valid points of a random sample, the least infeasible first."""
    generator = np.random.default_rng(seed)
    low, high = np.array(problem.limits).reshape(-1, 2).T
    valid: list[tuple[float, float, Array]] = []
    for _ in range(MOST_ROUNDS):
        if len(valid) >= count:
            break
        for point in latin_hypercube(problem.variables, CANDIDATES * count, generator):
            try:
                objective, constraints = problem.value(point)
            except (InputError, SolverError):
                continue
            if np.isfinite(objective) and np.isfinite(constraints).all():
                valid.append((np.max([low - constraints, constraints - high], initial=0.0), objective, point))
    return [point for *_, point in sorted(valid, key=lambda entry: entry[:2])[:count]]


def _leave_plateau(problem: MinimisationProblem, result: DescentResult) -> DescentResult:
    """Scan each variable that has no effect at the result, and descend again from where it has one.

    A capacity that is never reached is an example: it may matter elsewhere in its range.
    """
    for index, variable in enumerate(problem.variables if problem.gauss_newton and result.converged else ()):
        hessian = problem.derivatives(result.values).hessian
        if hessian is None or hessian[index, index] * (variable.high - variable.low) ** 2 > problem.tolerance:
            continue
        candidates: list[tuple[float, Array]] = []
        for value in (np.geomspace if variable.low > 0 else np.linspace)(variable.low, variable.high, SCAN_POINTS):
            point = np.where(np.arange(len(result.values)) == index, value, result.values)
            with suppress(InputError, SolverError):
                if abs((objective := problem.value(point).objective) - result.objective) > 100 * problem.tolerance:
                    candidates.append((objective, point))
        restart = descend(problem, min(candidates, key=lambda entry: entry[0])[1]) if candidates else None
        if restart and restart.objective < result.objective - 100 * problem.tolerance:
            result = restart
    return result


def minimise(
    problem: MinimisationProblem, starts: int = 1, seed: int = 0, name: str = "Searching"
) -> list[DescentResult]:
    """Return the result of each start, the best first. The first start is the variables' own first guess."""
    first = np.array([variable.first for variable in problem.variables])
    results: list[DescentResult] = []
    with progress.task(name) as done:

        def descend_from(start: Array) -> None:
            if result := descend(problem, start, lambda count: done((len(results) + 1 - 0.85**count) / starts)):
                results.append(_leave_plateau(problem, result))

        descend_from(first)
        for start in _choose_further_starts(problem, starts - len(results), seed):
            descend_from(start)
        if not results:
            problem.value(first)
            raise SolverError("the objective is not a number at the first guess, nor anywhere tried within the bounds")
    # Among results that are as good as the best, one that converged goes first.
    best = min(results, key=lambda result: result.rank)
    slack = 100 * problem.tolerance * (1.0 if problem.gauss_newton else abs(best.objective))
    return sorted(
        results, key=lambda result: (not (result.converged and result.objective <= best.objective + slack), result.rank)
    )
