"""The reasons, in sentences, not to trust a fit to plant data."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from pharmaflow.quantities import show, show_time

if TYPE_CHECKING:
    from pharmaflow.estimation.plant.fit import PlantFit
    from pharmaflow.estimation.plant.uncertainty import NoiseEstimate

RIVAL_MARGIN = 3.0
"""Another minimum is a rival if its log-likelihood is within this of the best."""
NOTABLE_ERROR = 0.05
"""Correlated estimates are still told apart if each one's standard error is below this share of its size."""
NOTABLE_STEP_EFFECT = 1.1


def _join_with_and(words: Iterable[str]) -> str:
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last


def diagnose(fit: "PlantFit") -> list[str]:
    """Return a warning for each reason not to trust the fit."""
    warnings = [*_check_search(fit), *_check_bounds(fit), *_check_sample_times(fit), *_check_identifiability(fit)]
    warnings += [*_check_steps(fit), *_check_input_noise(fit)]
    for noise in fit.uncertainty.noises:
        warnings += _check_residuals(fit, noise)
    return [*warnings, *_check_validation(fit), *_check_experiments(fit)]


def _check_search(fit: "PlantFit") -> Iterator[str]:
    best = fit.outcomes[0]
    if not best.converged:
        yield (
            f"The fit did not converge, because {best.reason}. The values are the best that it found, and their "
            "errors are not to be relied on. Estimating from fitted.toml continues from there."
        )
    for other in fit.outcomes[1:]:
        distance = np.nan_to_num(np.abs(other.values - best.values) / fit.std_errors)
        if other.converged and other.objective < best.objective + RIVAL_MARGIN and distance.max() > 4:
            variable, value = fit.variables[farthest := int(np.argmax(distance))], other.values[farthest]
            yield (
                f"Another start found a fit about as good, with {variable.path} at {variable.show(value)}. "
                "The intervals describe only the best one."
            )
            return


def _check_bounds(fit: "PlantFit") -> Iterator[str]:
    for index, (variable, value) in enumerate(zip(fit.variables, fit.values, strict=True)):
        if index in fit.uncertainty.insensitive:
            yield f"{variable.path} has no effect on the fitted measurements, so the data cannot determine it."
        elif side := fit.at_bounds[index]:
            yield (
                f"{variable.path} sits at its {'lower' if side == 'min' else 'upper'} bound, {variable.show(value)}: "
                "the bound sets it, not the data. Its standard error is only a guide, and the other estimates "
                "depend on that bound."
            )


def _check_steps(fit: "PlantFit") -> Iterator[str]:
    if (affected := np.flatnonzero(fit.step_effects > NOTABLE_STEP_EFFECT)).size:
        yield (
            f"The errors of {_join_with_and(fit.paths[index] for index in affected)} change up to "
            f"{fit.step_effects.max():.1f} times with the step of the differences that stand in for gradients here. "
            "The larger are given, but may still be too small: check them with --profile."
        )


def _check_input_noise(fit: "PlantFit") -> Iterator[str]:
    if not (noise := fit.input_noise):
        return
    biases = np.nan_to_num(np.abs(noise.bias) / fit.uncertainty.plain_errors)
    variable, bias = fit.variables[worst := int(biases.argmax())], noise.bias[worst]
    shift = f", and may have {'raised' if bias > 0 else 'lowered'} {variable.path} by "
    shift += show(abs(bias), variable.unit, 2, difference=True)
    yield (
        f"The residuals wander as they would if {100 * noise.share:.0f} % of the variance of the jitter in the logs of "
        f"{_join_with_and(noise.jitter)} were the instruments' noise, and not real. Such noise makes the estimates "
        f"less certain{shift if biases[worst] > 1 else ''}. The errors allow for this; larger changes of the inputs, "
        "or logs with less noise, would narrow them."
    )


def _check_sample_times(fit: "PlantFit") -> Iterator[str]:
    plant = fit.plan.experiments[0].case.scenario.plant
    for path in dict.fromkeys(
        variable.path for experiment in fit.plan.experiments for variable in experiment.variables
    ):
        name, _, key = path.partition(".")
        if key in ("delay", "sample_time") and getattr(plant.units.get(name), "sample_time", None):
            yield (
                f"{path} moves the instants of samples, so the fit jumps as they pass the data's stamps. A search can "
                "stop at such a jump, with too narrow an interval: compare fits with it fixed at several values."
            )


def _check_identifiability(fit: "PlantFit") -> Iterator[str]:
    uncertainty, paths, variables = fit.uncertainty, fit.paths, fit.variables
    widths = np.array([variable.high - variable.low for variable in variables])
    interval_widths = fit.intervals @ [-1, 1]
    vague = interval_widths >= 0.9 * widths
    reported = set(uncertainty.insensitive)
    for eigenvalue, members in uncertainty.collinear_sets:
        if set(members) <= reported or (fit.std_errors[members] < NOTABLE_ERROR * fit.scales[members]).all():
            continue
        reported |= set(members)
        names, correlation = (
            _join_with_and(paths[index] for index in members),
            uncertainty.correlations[members[0], members[1]],
        )
        detail = f" (correlation {correlation:.3f})" if len(members) == 2 and np.isfinite(correlation) else ""
        if eigenvalue == 0 or vague[members].any():
            yield (
                f"The data cannot separate {names}{detail}: a change in one is undone by the rest, so their separate "
                "values mean nothing. Fix one of them, or add data that tells them apart."
            )
        else:
            yield (
                f"The data can hardly separate {names}{detail}: a change in one is nearly undone by the rest. "
                "Their errors allow for this, but use the values only together."
            )
    for index in np.flatnonzero(vague).tolist():
        if index not in reported:
            yield f"The data say little about {paths[index]}: its 95 % interval spans nearly all of its bounds."


def _check_residuals(fit: "PlantFit", noise: "NoiseEstimate") -> Iterator[str]:
    group = noise.group

    def show_difference(value: float) -> str:
        return show(value, group.unit, 3, difference=True)

    if np.isnan(noise.sd):
        yield f"{group.name} has no samples to spare for showing its scatter, so there are no errors. Give its sd."
        return
    if noise.overruled and group.sd:
        yield (
            f"The residuals of {group.name} scatter by {show_difference(noise.sd)}, too much for an sd of "
            f"{show_difference(group.sd)}. The errors are based on the residuals."
        )
    if noise.correlation is not None:
        widening = np.nan_to_num(fit.std_errors / fit.uncertainty.plain_errors, nan=1.0).max()
        effect = (
            f"The plain standard errors are too small, so those given are widened, up to {widening:.1f} times."
            if widening >= 1.05
            else "That can make the plain standard errors too small, though here it hardly changes them."
        )
        yield (
            f"The residuals of {group.name} are autocorrelated ({noise.correlation:.2f} between neighbours): the noise "
            f"drifts, or the model misses something. {effect} The errors allow for drift, but not for a wrong model."
        )
    residuals = fit.residuals.at(fit.values)
    if len(noise.outliers):
        worst = noise.outliers[np.argmax(np.abs(residuals[noise.outliers]))]
        block = next(block for block in group.blocks if block.rows.start <= worst < block.rows.stop)
        at = show_time(block.measurement.time[block.used][worst - block.rows.start])
        at += f" of {block.experiment.name}" if block.experiment.name else ""
        remedy = "The robust loss discounts such samples." if fit.loss.robust else 'For faults, use loss = "robust".'
        yield (
            f"{group.name} has outliers, far from the fit, in {len(noise.outliers)} of its {group.size} samples; "
            f"the worst is at {at}. {remedy}"
        )
    data_sd = np.sqrt(np.mean(np.concatenate([block.values - block.values.mean() for block in group.blocks]) ** 2))
    if group.size >= 10 and np.sqrt(np.mean(residuals[group.rows] ** 2)) > max(1.5 * data_sd, 100 * group.floor):
        yield f"The model fits {group.name} worse than a constant would. Check its unit, its clock and the bounds."


def _check_experiments(fit: "PlantFit") -> Iterator[str]:
    experiments, unshared = fit.plan.experiments, [path for path, bounds in fit.plan.table.vary.items() if bounds.each]
    named = all(experiment.name for experiment in experiments)
    if named and (
        unused := [
            path for path in fit.case.logs if any(path not in experiment.case.logs for experiment in experiments)
        ]
    ):
        yield (
            f"The case's own [[data]] drives {_join_with_and(unused)}, but an experiment uses only its own data. "
            "Give those inputs in each experiment's data."
        )
    for experiment in experiments:
        if unshared and not experiment.fitted:
            yield (
                f"{experiment.name or 'The case'} is not fitted, so it is scored with its own value of "
                f"{_join_with_and(unshared)}, and not with an estimate."
            )
    if unshared and not any(experiment.fitted for experiment in experiments if not experiment.name):
        yield (
            f"Each experiment has its own {_join_with_and(unshared)}, so fitted.toml runs with the first guess. "
            "Each fitted-NAME.toml runs with that experiment's estimate."
        )


def _check_validation(fit: "PlantFit") -> Iterator[str]:
    for experiment in fit.plan.experiments:
        for measurement in experiment.case.measurements:
            for block in () if experiment.fits(measurement) else fit.residuals.blocks:
                fitted = block.measurement
                _, held_out, in_fit = np.intersect1d(measurement.time, fitted.time, return_indices=True)
                if (
                    measurement.name == fitted.name
                    and len(held_out)
                    and np.array_equal(measurement.values[held_out], fitted.values[in_fit])
                ):
                    yield (
                        f"{len(held_out)} of the validation samples of {measurement.name} are in the fit too, "
                        "so they are no independent test. Keep them apart with since and until."
                    )
