"""The `collocate` route: the model discretised by `dae.collocation`, and solved all at once by Ipopt."""

from dataclasses import replace

import numpy as np

from pharmaflow import progress
from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.collocate.equations import CollocationEquations
from pharmaflow.flowsheet.solve.collocate.mesh import build_mesh
from pharmaflow.flowsheet.solve.collocate.pilot import NOTABLE_ERROR, Pilot
from pharmaflow.flowsheet.trajectory import Trajectory

TOLERANCES = (1e-4, 1e-5)
"""The tolerances of the mesh. The second is tried if the first leaves a notable error."""
MOST_UNKNOWNS = 250_000
ROWS_AT_ONCE = 5000


def collocate(spec: ModelSpec, times: Array, tags: tuple[str, ...]) -> Trajectory:
    with progress.task("Collocating") as done:
        pilot = Pilot(spec)
        for tolerance in TOLERANCES:
            mesh, meets_tolerance = build_mesh(pilot, tolerance, MOST_UNKNOWNS)
            done(0.2)
            equations = CollocationEquations(pilot, mesh)
            unknowns, warnings = equations.solve()
            deviation = pilot.worst_deviation(tags, equations.states_at(unknowns, pilot.time))
            if deviation.relative_error <= NOTABLE_ERROR or not meets_tolerance or len(unknowns) > MOST_UNKNOWNS / 2:
                break
        parts = np.split(times, range(ROWS_AT_ONCE, len(times), ROWS_AT_ONCE))
        series = pilot.evaluate_tags(tags, parts, lambda part: equations.states_at(unknowns, part))
    return replace(
        pilot.trajectory,
        route="collocate",
        time=times,
        series=series,
        balances=equations.balances(unknowns),
        warnings=[*pilot.trajectory.warnings, *warnings, *deviation.warnings()],
    )
