"""The outcome of `pharmaflow estimate`: a fit, and each of its experiments simulated again at the estimates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pharmaflow.case.saving import CaseFile
from pharmaflow.case.tables.estimate import Experiment
from pharmaflow.case.validation import ValidatedCase
from pharmaflow.errors import errors_in_source
from pharmaflow.estimation.plant.bands import Band, prediction_bands
from pharmaflow.estimation.plant.fit import PlantFit, fit_plant
from pharmaflow.estimation.plant.fitted_cases import fitted_cases
from pharmaflow.estimation.plant.profiles import Profile, profile_warnings, trace_profiles
from pharmaflow.estimation.plant.scores import Score, tag_metrics
from pharmaflow.flowsheet.unit import Metric
from pharmaflow.scenarios.run import Run, simulate


class Replay(NamedTuple):
    """An experiment, simulated again at the estimates."""

    experiment: Experiment
    run: Run
    bands: Sequence[Band]

    def select_scores(self, *, fitted: bool) -> list[Score]:
        """Return the scores of the measurements that were fitted, or else of those that were kept for validation."""
        return [score for score in self.run.scores.each if self.experiment.fits(score.measurement) == fitted]


@dataclass(frozen=True, eq=False)
class Estimation:
    """A fit with its profile likelihoods, its predictions and the case files that hold its estimates."""

    case: ValidatedCase
    fit: PlantFit
    profiles: Sequence[Profile]
    """One for each parameter, or none if they were not asked for or the fit did not converge."""
    replays: Sequence[Replay]
    fitted_cases: Mapping[str, CaseFile]
    """Each case file, by its name."""
    warnings: Sequence[str]
    succeeded: bool
    """Whether the fit converged, can be trusted, and meets every criterion of the data."""

    @property
    def pooled_metrics(self) -> Mapping[str, Metric]:
        """The prediction errors of each measured tag, over all the experiments."""
        return tag_metrics([score for replay in self.replays for score in replay.run.scores.each])


def _replay_experiment(plant_fit: PlantFit, experiment: Experiment) -> Replay:
    case = plant_fit.fitted(experiment)
    case = case.changed({"run.route": "integrate"}) if case.route == "collocate" else case
    return Replay(experiment, simulate(case), prediction_bands(plant_fit, experiment))


def _check_diversion(replay: Replay) -> list[str]:
    """A search and its bands take every diverter as accepting, which the full simulation may show to be wrong."""
    trajectory, warnings = replay.run.trajectory, []
    for band in replay.bands if replay.run.decisions else ():
        simulated = np.interp(band.time, trajectory.time, trajectory[band.tag])
        tolerance = 1e-3 * np.nanmax(np.abs(simulated), initial=0)
        if not np.allclose(band.values, simulated, rtol=0, atol=tolerance, equal_nan=True):
            warnings.append(
                f"{band.tag} depends on what a diverter rejects, which a fit and its bands leave out, so they cannot "
                "be trusted. Use a tag from before the diverter."
            )
    return warnings


def estimate_parameters(case: ValidatedCase, *, profile: bool = False) -> Estimation:
    """Fit the `[estimate]` parameters. With `profile`, also compute the profile likelihood of each."""
    plant_fit = fit_plant(case)
    with errors_in_source(case.origin.name):
        wants_profiles = profile or plant_fit.plan.table.profile
        likelihood_profiles = trace_profiles(plant_fit) if wants_profiles and plant_fit.converged else []
        replays = [_replay_experiment(plant_fit, experiment) for experiment in plant_fit.plan.experiments]
        case_files = fitted_cases(plant_fit)
    diversion_warnings = [warning for replay in replays for warning in _check_diversion(replay)]
    warnings = [*diversion_warnings, *plant_fit.warnings, *profile_warnings(plant_fit, likelihood_profiles)]
    for experiment, run, _ in replays:
        warnings += [f"{experiment.name}: {warning}" if experiment.name else warning for warning in run.warnings]
    meets_criteria = all(replay.run.scores.passed for replay in replays)
    return Estimation(
        case=case,
        fit=plant_fit,
        profiles=likelihood_profiles,
        replays=replays,
        fitted_cases=case_files,
        warnings=list(dict.fromkeys(warnings)),
        succeeded=plant_fit.converged and not diversion_warnings and meets_criteria,
    )
