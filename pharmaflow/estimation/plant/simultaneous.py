"""The same fit on the `collocate` route, where the states are unknowns of the optimiser too."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray
from pyomo.core import exp, log

from pharmaflow.case.vary import with_values
from pharmaflow.errors import InputError
from pharmaflow.estimation.optimiser.gauss_newton import Minimum
from pharmaflow.estimation.plant.losses import STUDENT_DOF, Loss
from pharmaflow.estimation.plant.residuals import Residuals
from pharmaflow.flowsheet.aliases import Expr, PyomoComponent
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.dynamic_optimisation import minimise


def fit_by_collocation(residuals: Residuals, loss: Loss) -> tuple[Minimum, list[str]]:
    """The outcome of one search from the first guess, and the route's warnings."""
    experiment, *others = dict.fromkeys(block.experiment for block in residuals.blocks)
    if others:
        raise InputError('"collocate" fits one experiment at a time; use "integrate" for several', where="run.route")
    variables, count = experiment.variables, len(experiment.variables)
    first = np.array([variable.first for variable in variables])
    # Each unknown scale is a variable too, as its logarithm: eliminating it would make the Hessian dense.
    unknown_sd = [group for group in loss.groups if group.sd is None]
    sigmas = {group: loss.scale(group, residuals.at(first)) for group in loss.groups}
    probes = {block: block.measurement.probes[block.used] for block in residuals.blocks}
    # A median has no derivative to give a solver, so it is taken at its block's middle.
    probes = {
        block: instants[:, [instants.shape[1] // 2]] if block.measurement.table.resample_by == "median" else instants
        for block, instants in probes.items()
    }
    times = np.unique(np.concatenate([instants.ravel() for instants in probes.values()]))

    def objective(values: PyomoComponent, series: Mapping[str, NDArray[np.object_]]) -> Expr:
        total = 0.0
        for group in loss.groups:
            log_ratio = values[count + unknown_sd.index(group)] if group in unknown_sd else 0.0
            precision = exp(-2 * log_ratio) / sigmas[group] ** 2
            total = total + group.size * log_ratio
            for block in group.blocks:
                probed = series[block.measurement.tag][np.searchsorted(times, probes[block])]
                squares = (probed.sum(axis=1) / probed.shape[1] - block.values) ** 2
                if loss.robust:
                    total = total + (STUDENT_DOF + 1) / 2 * sum(
                        log(1 + square * precision / STUDENT_DOF) for square in squares
                    )
                else:
                    total = total + squares.sum() * precision / 2
        return total / residuals.count

    def scenario_at(values: Array) -> Scenario:
        return with_values(experiment.case, variables, values[:count]).scenario

    optimum = minimise(
        scenario_at,
        np.append(first, np.zeros(len(unknown_sd))),
        np.append([variable.scale for variable in variables], np.ones(len(unknown_sd))),
        [
            *((variable.low, variable.high) for variable in variables),
            *((np.log(group.floor / sigmas[group]), 3.0) for group in unknown_sd),
        ],
        times,
        list(dict.fromkeys(block.measurement.tag for block in residuals.blocks)),
        objective,
    )
    values = np.asarray(optimum.values[:count], dtype=float)
    reason = "" if optimum.converged else f"{optimum.solver} ended with: {optimum.message.rstrip('.')}"
    value = loss.value(residuals.at(values))
    return Minimum(values, value, optimum.converged, reason, optimum.iterations), list(optimum.warnings)
