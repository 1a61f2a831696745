"""How far noise in the logged inputs, which a fit takes as exact, can move its estimates.

A log cannot say whether its jitter is real or is the instrument's. Real jitter passes through the plant and the model
alike. The instrument's passes through the model alone, so it shows in the residuals as a slow wander of a known form,
and it biases the estimates towards a model that smooths more. Jitter of the log's own size is therefore added to the
inputs, and the residuals tell what share of its effect they hold.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pharmaflow.case.logs import LoggedInput
from pharmaflow.estimation.plant.losses import MAD_TO_SD, Loss, VarianceGroup
from pharmaflow.estimation.plant.residuals import Residuals
from pharmaflow.estimation.statistics.autocorrelation import Autocorrelation, sample_autocovariance
from pharmaflow.estimation.statistics.covariance import ErrorGroup, Linearisation
from pharmaflow.flowsheet.signals import Array, Signal

FEWEST_SAMPLES = 30
CRITICAL_Z = 2.5
"""The z-score above which the residuals show the inputs' noise."""
MOST_FALSE_SHARE = 0.8
"""The most of the information, in any direction, that is put down to the noise."""
NEGLIGIBLE = 0.1
"""Noise that adds less than this share to every variance does not matter."""


@dataclass(frozen=True, eq=False)
class InputNoise:
    jitter: Mapping[str, float]
    """The sd of each noisy log's jitter, by the path that it drives."""
    share: float
    """The share of the jitter's variance that the residuals put down to the instruments."""
    bias: Array
    mean_square_errors: Array
    """Of each estimate, from the measurements' own noise, the inputs' noise and the bias together."""


def jitter_of(log: LoggedInput) -> float:
    """The sd of what differs from one sample to the next. Steps, ramps and stops do not count."""
    signal, readings = log.signal, log.series.values[log.series.good]
    if signal is None or len(signal.values) < FEWEST_SAMPLES or isinstance(log.first, str | bool):
        return 0.0
    # A tag that seldom changes, or that is stored only when it does, is a setting and not a reading.
    if log.longest_usual_step is None or np.count_nonzero(np.diff(readings)) < np.count_nonzero(readings) / 5:
        return 0.0
    return MAD_TO_SD * float(np.median(np.abs(np.diff(signal.values, 2)))) / math.sqrt(6)


def _with_jitter(signal: Signal, sd: float, generator: np.random.Generator) -> Signal:
    values = signal.values + generator.normal(0, sd, len(signal.values)) * (signal.values != 0)
    # Within the log's own range, which is known to be valid.
    return replace(signal, values=np.clip(values, signal.values.min(), signal.values.max()))


def _share_in_residuals(group: VarianceGroup, residuals: Array, wander: Array) -> tuple[float, float]:
    """Regress the residuals' autocovariance on the wander's, beyond lag 0. Return the slope and its weight."""
    of_residuals, of_wander = (sample_autocovariance(group.split(one[group.rows])) for one in (residuals, wander))
    pattern = of_wander[1:]
    if not (pattern.any() and of_residuals[0] > 0):
        return 0.0, 0.0
    slope = of_residuals[1:] @ pattern / (pattern @ pattern)
    return float(slope), float(group.size * (pattern @ pattern) / of_residuals[0] ** 2)


def assess_input_noise(
    residuals: Residuals, loss: Loss, values: Array, linearisation: Linearisation
) -> InputNoise | None:
    """None if no log is noisy, or if the residuals show none of its noise, or if that noise hardly matters."""
    generator, noisier = np.random.default_rng(0), {}
    jitter: dict[str, float] = {}
    for experiment in residuals.experiments:
        own = {path: sd for path, log in experiment.case.logs.items() if (sd := jitter_of(log))}
        logs = experiment.case.scenario.logs
        noisier[experiment] = {path: _with_jitter(logs[path], sd, generator) for path, sd in own.items()}
        jitter |= own
    if not jitter:
        return None
    disturbed, misfit = residuals.with_logs(noisier), residuals.at(values)
    wander = disturbed.at(values) - misfit
    slopes, weights = np.transpose([_share_in_residuals(group, misfit, wander) for group in loss.groups])
    if slopes @ weights <= CRITICAL_Z * math.sqrt(weights.sum()):
        return None
    share = min(float(slopes @ weights / weights.sum()), 1.0)

    jacobian_change = disturbed.jacobian(values) - residuals.jacobian(values)
    pull, variances = np.zeros(len(values)), np.diag(linearisation.plain).copy()
    false_information = np.zeros((len(values), len(values)))
    for group, errors, gain in zip(loss.groups, linearisation.groups, linearisation.gains, strict=True):
        sigma = loss.scale(group, misfit)
        standardised, rows = wander[group.rows] / sigma, jacobian_change[group.rows] / sigma
        pull += share * errors.curvature * rows.T @ standardised
        false_information += share * errors.curvature * rows.T @ rows
        variances += share * errors.curvature**2 * _added_variances(group.split(standardised), errors, gain)
    # One Newton step of the corrected score: the noise's part is taken out of the gradient and of the information.
    false_share = linearisation.inverse @ false_information
    false_share /= max(np.abs(np.linalg.eigvals(false_share)).max() / MOST_FALSE_SHARE, 1.0)
    bias = -np.linalg.solve(np.eye(len(values)) - false_share, linearisation.inverse @ pull)
    mean_square_errors = variances + bias**2
    matters = (mean_square_errors > (1 + NEGLIGIBLE) * np.diag(linearisation.plain)).any()
    return InputNoise(jitter, share, bias, mean_square_errors) if matters else None


def _added_variances(wander: Sequence[Array], errors: ErrorGroup, gain: Array) -> Array:
    """What the wander adds to each variance, beyond its part in the residuals' sd, which is counted already."""
    group = ErrorGroup(errors.jacobian, sample_autocovariance(wander)[0], autocorrelation=Autocorrelation.of(wander))
    return np.maximum(np.diag(group.propagate(gain) - group.propagate(gain, plain=True)), 0.0)
