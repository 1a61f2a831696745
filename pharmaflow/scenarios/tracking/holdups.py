"""The balance of a passive tracer over one hold-up. Inflows and outflows are masses in each interval of a time grid."""

import numpy as np

from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.convolve.kernel import Kernel, overlap_add
from pharmaflow.rtd.base import Curve

MOST_CELLS = 2_000_000
MANY_POINTS = 20_000


def rtd_outflow(kernel: Kernel, clock: Array, inflow: Array, initial: float) -> Array:
    """Return the tracer that leaves a unit whose RTD has a fixed shape in the dimensionless time θ = ∫dt/mean.

    `clock` is θ at each point. The `initial` mass of tracer has the ages that it would have at a steady state.
    """
    theta, rtd = clock - clock[0], kernel.rtd
    if not theta[-1] > 0:
        return np.zeros_like(inflow)
    cumulative_in, cumulative_out = np.append(0.0, np.cumsum(inflow)), np.zeros(len(theta))
    if kernel.share:
        least_cells = len(theta) * (2 if len(theta) < MANY_POINTS else 1)
        cell_count = min(max(least_cells, int(theta[-1] / kernel.cell / 3)), MOST_CELLS)
        cell = theta[-1] / cell_count
        nodes = cell * np.arange(cell_count + 1)
        on_nodes = np.interp(nodes, theta, cumulative_in)
        on_nodes[0] = 0.0
        ages = nodes[: int(kernel.reach / cell) + 3]
        weights = np.diff(np.diff(kernel.curve(Curve.RAMP, ages)), prepend=0.0) / cell
        outflow = overlap_add(np.diff(on_nodes)[:, None], weights[None])[0, :, 0]
        cumulative_out += np.interp(theta, nodes, np.append(0.0, np.cumsum(outflow)))
    # An atom of the RTD is a share that passes as plug flow.
    for age, share in rtd.atoms:
        cumulative_out += share * (np.interp(theta - age, theta, cumulative_in, left=0.0) if age else cumulative_in)
    if initial:
        early = int(np.searchsorted(theta, max([kernel.reach, *(age for age, _ in rtd.atoms)]))) + 1
        washed_out = initial * (theta[:early] - rtd.ramp(theta[:early]))
        cumulative_out[:early] += washed_out
        cumulative_out[early:] += washed_out[-1]
    return np.diff(cumulative_out)


def _cstr_holdup(turnover: Array, inflow: Array, initial: float) -> Array:
    """Return the tracer in a CSTR at each point. `turnover` is the outflow in each interval over the hold-up."""
    from scipy.linalg import solve_banded

    retained = np.exp(-turnover)
    gained = inflow * np.divide(-np.expm1(-turnover), turnover, out=np.ones(len(retained)), where=turnover > 0)
    # The recurrence holdup[k + 1] = retained[k]·holdup[k] + gained[k] is a bidiagonal system.
    bands = np.array([np.ones(len(retained) + 1), np.append(-retained, 0.0)])
    return solve_banded((1, 0), bands, np.append(initial, gained), check_finite=False)


def cstr_outflow(carrier_holdup: Array, carrier_outflow: Array, inflow: Array, initial: float) -> Array:
    """Return the tracer that leaves a CSTR, from the hold-up and the outflow of the tracer's carrier."""
    turnover = np.maximum(carrier_outflow, 0.0) / np.maximum((carrier_holdup[1:] + carrier_holdup[:-1]) / 2, 1e-30)
    return inflow - np.diff(_cstr_holdup(turnover, inflow, initial))


def two_phase_outflow(turnover: Array, transfer: Array, inflow: Array, initial: Array) -> Array:
    """Return the tracer that leaves a CSTR with two phases, with a row for each phase.

    `transfer` is the turnover of the other phase into each. With a total T in both, each phase gains transfer·T, and
    turns over by the outflow and by both transfers.
    """
    total = _cstr_holdup(turnover, inflow.sum(axis=0), initial.sum())
    gains, total_turnover = inflow + transfer * (total[1:] + total[:-1]) / 2, turnover + transfer.sum(axis=0)
    lost = [gain - np.diff(_cstr_holdup(total_turnover, gain, held)) for gain, held in zip(gains, initial, strict=True)]
    parts = np.maximum(lost, 0.0) + 1e-300
    return (inflow.sum(axis=0) - np.diff(total)) * (parts / parts.sum(axis=0))
