"""How one hold-up carries a passive tracer. Amounts are masses in each interval of a grid of times."""

import numpy as np

from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.convolve.kernel import Kernel, convolutions
from pharmaflow.rtd.base import Curve

MOST_CELLS = 2_000_000
MANY_POINTS = 20_000


def through_rtd(kernel: Kernel, clock: Array, entering: Array, content: float) -> Array:
    """What leaves a unit whose shape is fixed in the clock ∫dt/mean. `content` is spread as at a steady state."""
    s, rtd = clock - clock[0], kernel.rtd
    if not s[-1] > 0:
        return np.zeros_like(entering)
    entered, left = np.append(0.0, np.cumsum(entering)), np.zeros(len(s))
    if kernel.share:
        as_given = len(s) * (2 if len(s) < MANY_POINTS else 1)
        count = min(max(as_given, int(s[-1] / kernel.cell / 3)), MOST_CELLS)
        cell = s[-1] / count
        nodes = cell * np.arange(count + 1)
        so_far = np.interp(nodes, s, entered)
        so_far[0] = 0.0
        ages = nodes[: int(kernel.reach / cell) + 3]
        weights = np.diff(np.diff(kernel.curve(Curve.RAMP, ages)), prepend=0.0) / cell
        leaving = convolutions(np.diff(so_far)[:, None], weights[None])[0, :, 0]
        left += np.interp(s, nodes, np.append(0.0, np.cumsum(leaving)))
    for age, share in rtd.atoms:
        left += share * (np.interp(s - age, s, entered, left=0.0) if age else entered)
    if content:
        early = int(np.searchsorted(s, max([kernel.reach, *(age for age, _ in rtd.atoms)]))) + 1
        washed_out = content * (s[:early] - rtd.ramp(s[:early]))
        left[:early] += washed_out
        left[early:] += washed_out[-1]
    return np.diff(left)


def _inside(turnover: Array, entering: Array, content: float) -> Array:
    """What a well-mixed pool holds at each point. `turnover` is what it loses in each interval over what it holds."""
    from scipy.linalg import solve_banded

    kept = np.exp(-turnover)
    staying = entering * np.divide(-np.expm1(-turnover), turnover, out=np.ones(len(kept)), where=turnover > 0)
    # inside[k + 1] = kept[k]·inside[k] + staying[k]
    bands = np.array([np.ones(len(kept) + 1), np.append(-kept, 0.0)])
    return solve_banded((1, 0), bands, np.append(content, staying), check_finite=False)


def through_mixed(held: Array, outgoing: Array, entering: Array, content: float) -> Array:
    """What leaves a well-mixed vessel, from the hold-up of the tracer's carrier and what leaves of that."""
    turnover = np.maximum(outgoing, 0.0) / np.maximum((held[1:] + held[:-1]) / 2, 1e-30)
    return entering - np.diff(_inside(turnover, entering, content))


def through_two_phases(turnover: Array, crossing: Array, entering: Array, content: Array) -> Array:
    """The same, with a row for each of two phases. `crossing` is the turnover of the other phase into each.

    With T in both, each phase gains crossing·T and turns over by the outflow and both crossings.
    """
    whole = _inside(turnover, entering.sum(axis=0), content.sum())
    gains, losing = entering + crossing * (whole[1:] + whole[:-1]) / 2, turnover + crossing.sum(axis=0)
    lost = [gain - np.diff(_inside(losing, gain, first)) for gain, first in zip(gains, content, strict=True)]
    parts = np.maximum(lost, 0.0) + 1e-300
    return (entering.sum(axis=0) - np.diff(whole)) * (parts / parts.sum(axis=0))
