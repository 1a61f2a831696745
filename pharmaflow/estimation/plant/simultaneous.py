"""The same fit on the `collocate` route, where the states are unknowns of the optimiser too."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pyomo.core import exp, log

from pharmaflow.case.vary import varied
from pharmaflow.errors import InputError
from pharmaflow.estimation.optimiser.ipopt import NONE, Outcome
from pharmaflow.estimation.plant.losses import TAILS, Loss
from pharmaflow.estimation.plant.residuals import Residuals
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.dynamic_optimisation import minimise


def collocated(residuals: Residuals, loss: Loss) -> tuple[Outcome, list[str]]:
    """The outcome of one search from the first guess, and the route's warnings."""
    experiment, *others = dict.fromkeys(block.experiment for block in residuals.blocks)
    if others:
        raise InputError('"collocate" fits one experiment at a time; use "integrate" for several', where="run.route")
    variables, count = experiment.variables, len(experiment.variables)
    first = np.array([variable.first for variable in variables])
    # Each unknown scale is a variable too, as its logarithm: eliminating it would make the Hessian dense.
    unknown = [group for group in loss.groups if group.sd is None]
    spreads = {group: loss.scale(group, residuals.at(first)) for group in loss.groups}
    probes = {block: block.measurement.probes[block.used] for block in residuals.blocks}
    # A median has no derivative to give a solver, so it is taken at its block's middle.
    probes = {
        b: p[:, [p.shape[1] // 2]] if b.measurement.table.resample_by == "median" else p for b, p in probes.items()
    }
    times = np.unique(np.concatenate([own.ravel() for own in probes.values()]))

    def objective(values: Any, series: Mapping[str, Any]) -> Any:
        total = 0.0
        for group in loss.groups:
            shrink = values[count + unknown.index(group)] if group in unknown else 0.0
            precision = exp(-2 * shrink) / spreads[group] ** 2
            total = total + group.size * shrink
            for block in group.blocks:
                probed = series[block.measurement.tag][np.searchsorted(times, probes[block])]
                squares = (probed.sum(axis=1) / probed.shape[1] - block.values) ** 2
                if loss.robust:
                    total = total + (TAILS + 1) / 2 * sum(log(1 + square * precision / TAILS) for square in squares)
                else:
                    total = total + squares.sum() * precision / 2
        return total / residuals.count

    def make(values: Array) -> Any:
        return varied(experiment.case, variables, values[:count]).scenario

    optimum = minimise(
        make,
        np.append(first, np.zeros(len(unknown))),
        np.append([variable.scale for variable in variables], np.ones(len(unknown))),
        [*((v.low, v.high) for v in variables), *((np.log(g.floor / spreads[g]), 3.0) for g in unknown)],
        times,
        list(dict.fromkeys(block.measurement.tag for block in residuals.blocks)),
        objective,
    )
    values = np.asarray(optimum.values[:count], dtype=float)
    reason = "" if optimum.converged else f"{optimum.solver} ended with: {optimum.message.rstrip('.')}"
    value = loss.value(residuals.at(values))
    return Outcome(values, value, NONE, 0.0, optimum.converged, reason, optimum.iterations, 0), list(optimum.warnings)
