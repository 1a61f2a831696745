"""The `integrate` route: a whole run in one go, and the trajectory that it gives."""

from collections.abc import Sequence

import numpy as np

from pharmaflow import progress
from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.signals import BEFORE_JUMP, Array, snap
from pharmaflow.flowsheet.solve.integrate.integration import TOLERANCE, Direction, Integration
from pharmaflow.flowsheet.trajectory import Crossing, Trajectory
from pharmaflow.quantities import show
from pharmaflow.rtd.galerkin import PULSE_TOLERANCE

NOTABLE_ERROR = 5e-3


def approximation_warnings(spec: ModelSpec) -> list[str]:
    """Where the tanks and plug elements fall notably short of a unit's RTD."""
    warnings = [
        f"{name}: the integrate route cannot follow so sharp a residence time distribution exactly. "
        f"Near a sudden change, this unit's outlet may be off by up to {show(network.error, '%', 2)} of the change; "
        "mixing downstream removes most of it."
        for name, network in spec.networks.items()
        if network.error > NOTABLE_ERROR
    ]
    return warnings + [
        f"{name}: the integrate route rounds off the sharp front of a pulse. Near it, this unit's outlet may be off by "
        f"up to {show(network.pulse_error, '%', 2)} of the pulse's peak; mixing downstream removes most of it."
        for name, network in spec.networks.items()
        if network.pulse_error > PULSE_TOLERANCE and network.error <= NOTABLE_ERROR
    ]


def presence_floor(spec: ModelSpec, tolerance: float = TOLERANCE) -> float:
    """The fraction of its largest flow below which a stream's composition means nothing.

    The plug elements ring a little ahead of a front.
    """
    plugs = [network.error for network in spec.networks.values() if network.layout.elements]
    return float(np.clip(max(plugs, default=0.0), 100 * tolerance, NOTABLE_ERROR))


def trajectory_of(
    integration: Integration,
    grid: Array,
    values: Array,
    times: Array,
    crossings: Sequence[Crossing],
    tolerance: float = TOLERANCE,
) -> Trajectory:
    """From the outputs' values on the grid that the integration went through, which holds `times`."""
    spec, outputs, directions = integration.spec, integration.outputs, integration.directions
    warnings = integration.warnings + outputs.judge(grid, values) + approximation_warnings(spec)
    values = values if len(times) == len(grid) else values[np.searchsorted(grid, times)]
    slopes = values[:, outputs.column.numel() :].reshape(len(times), len(directions), len(outputs.tags))
    return Trajectory(
        scenario=spec.scenario,
        route="integrate",
        time=times,
        series=outputs.series(spec.scenario, times, values, presence_floor(spec, tolerance)),
        balances=integration.balances(),
        warnings=list(dict.fromkeys(warnings)),
        crossings=crossings,
        approximations={name: network.error for name, network in spec.networks.items() if network.error},
        gradients={tag: slopes[:, :, column] for column, tag in enumerate(outputs.tags)} if directions else {},
    )


def integrate(
    spec: ModelSpec,
    times: Array,
    tags: tuple[str, ...],
    directions: Sequence[Direction] = (),
    tolerance: float = TOLERANCE,
    *,
    at_crossings: bool = False,
) -> Trajectory:
    """`at_crossings` adds to `times` a point on each side of every crossing, and those of timed cycles."""
    integration = Integration(spec, tags, directions, tolerance)
    table = integration.timetable(spec.scenario, times)
    with progress.task("Integrating") as done:
        values = integration.advance(table, lambda t: done(t / spec.scenario.duration))
    grid = table.times
    if at_crossings:
        grid, values = integration.with_crossings(grid, values)
        instants = np.array([crossing.at for crossing in integration.crossings])
        if len(
            more := np.concatenate([instants, snap(instants - BEFORE_JUMP), integration.cycle_points(spec.scenario)])
        ):
            times = grid[np.isin(grid, np.concatenate([times, more]))]
    return trajectory_of(integration, grid, values, times, integration.crossings, tolerance)
