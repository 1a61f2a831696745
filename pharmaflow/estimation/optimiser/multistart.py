"""Several descents from seeded starts, so that a local minimum is not taken for the answer."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from pharmaflow import progress
from pharmaflow.case.vary import Variable
from pharmaflow.errors import InputError, SolverError
from pharmaflow.estimation.optimiser.gauss_newton import NOISE, Minimum, Objective, descend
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


def _choose_further_starts(objective: Objective, variables: Sequence[Variable], count: int, seed: int) -> list[Array]:
    """Return the best `count` valid points of a random sample."""
    generator = np.random.default_rng(seed)
    valid: list[tuple[float, Array]] = []
    for _ in range(MOST_ROUNDS):
        if len(valid) >= count:
            break
        for point in latin_hypercube(variables, CANDIDATES * count, generator):
            with suppress(InputError, SolverError):
                if np.isfinite(value := objective.value(point)):
                    valid.append((value, point))
    return [point for _, point in sorted(valid, key=lambda entry: entry[0])[:count]]


def _leave_plateau(objective: Objective, result: Minimum) -> Minimum:
    """Scan each variable that has no effect at the result, and descend again from where it has one.

    A capacity that is never reached is an example: it may matter elsewhere in its range.
    """
    notable = NOISE * objective.tolerance
    for index, (low, high) in enumerate(zip(objective.low, objective.high, strict=True) if result.converged else ()):
        if objective.derivatives(result.values).hessian[index, index] * (high - low) ** 2 > objective.tolerance:
            continue
        candidates: list[tuple[float, Array]] = []
        for trial in (np.geomspace if low > 0 else np.linspace)(low, high, SCAN_POINTS):
            point = np.where(np.arange(len(result.values)) == index, trial, result.values)
            with suppress(InputError, SolverError):
                if abs((value := objective.value(point)) - result.objective) > notable:
                    candidates.append((value, point))
        restart = descend(objective, min(candidates, key=lambda entry: entry[0])[1]) if candidates else None
        if restart and restart.objective < result.objective - notable:
            result = restart
    return result


def minimise(objective: Objective, variables: Sequence[Variable], starts: int = 1, seed: int = 0) -> list[Minimum]:
    """Return the result of each start, the best first. The first start is the variables' own first guess."""
    first = np.array([variable.first for variable in variables])
    results: list[Minimum] = []
    with progress.task("Fitting") as done:

        def descend_from(start: Array) -> None:
            if result := descend(objective, start, lambda count: done((len(results) + 1 - 0.85**count) / starts)):
                results.append(_leave_plateau(objective, result))

        descend_from(first)
        for start in _choose_further_starts(objective, variables, starts - len(results), seed):
            descend_from(start)
        if not results:
            objective.value(first)
            raise SolverError("the objective is not a number at the first guess, nor anywhere tried within the bounds")
    # Among results that are as good as the best, one that converged goes first.
    as_good = min(result.objective for result in results) + NOISE * objective.tolerance
    return sorted(
        results, key=lambda result: (not (result.converged and result.objective <= as_good), result.objective)
    )
