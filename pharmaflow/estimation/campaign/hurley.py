"""Hurley's procedure (2022, §2.3 and §4.2): units fitted in turn to tests at many conditions, then their laws."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any, TypeAlias

import numpy as np

from pharmaflow import progress
from pharmaflow.case.tables.campaign import CampaignTable, TracerTest
from pharmaflow.case.validation import ValidatedCase
from pharmaflow.errors import InputError, Problem, collect_problems, errors_in_source, quoted
from pharmaflow.estimation.campaign.law import LawFit, Means, fit_law
from pharmaflow.estimation.campaign.stage import (
    DELAY_SHARE,
    MOST_DELAY_SHARE,
    Condition,
    Estimates,
    MeasuredTest,
    ParameterKey,
    fit_stage,
)
from pharmaflow.estimation.tracer.curves import TracerOptions, read_curves
from pharmaflow.estimation.tracer.response import ResponseModel
from pharmaflow.rtd.base import RTD, Array

DEFAULT_TANKS = 2.0
MOST_SAMPLES = 1500
NO_DELAY = 1e-4
POOR_R2 = 0.8
LARGE_RELATIVE_ERROR = 0.25

_UnitWithRtd: TypeAlias = Any
"""An `RtdUnit` whose optional `rtd` is given, as reading the `[campaign]` table has checked."""


@dataclass(frozen=True, eq=False)
class UnitFit:
    """The fit of one unit: its mean at each condition, its R, and the law through those means."""

    unit: str
    tests: list[MeasuredTest]
    known: Estimates
    own_covariance: Array
    """The covariance of its means and then its delay's share, if earlier units were known exactly."""
    converged: bool
    spec: CampaignTable

    @property
    def n(self) -> float:
        return self.tests[0].tanks[self.unit]

    @cached_property
    def conditions(self) -> list[Condition]:
        return sorted({test.conditions[self.unit] for test in self.tests})

    @property
    def _keys(self) -> list[ParameterKey]:
        return [(self.unit, condition) for condition in self.conditions]

    @cached_property
    def means(self) -> Means:
        flow, speed = np.array(self.conditions, dtype=float).T
        mean = np.array([self.known.values[key] for key in self._keys])
        return Means(flow, None if np.isnan(speed).any() else speed, mean, self.known.among(self._keys))

    @property
    def delay_share(self) -> tuple[float, float]:
        """With its standard error."""
        key = (self.unit, DELAY_SHARE)
        return self.known.values[key], math.sqrt(self.known.among([key])[0, 0])

    def ratio_at(self, share: float) -> float:
        """R = τ/θ, which is infinite with no delay."""
        return (1 - share) / (self.n * share) if share > NO_DELAY else math.inf

    @property
    def ratio(self) -> tuple[float, float]:
        """R, with its standard error."""
        share, error = self.delay_share
        return self.ratio_at(share), error / (self.n * share**2) if share > NO_DELAY else math.inf

    @property
    def tank_times(self) -> Array:
        return self.means.mean * (1 - self.delay_share[0]) / self.n

    @property
    def own_errors(self) -> Array:
        return np.sqrt(np.diag(self.own_covariance)[:-1])

    @property
    def equation_15(self) -> Array:
        """The paper's error of each mean, which takes τ and R to be independent and earlier units to be exact."""
        mean, tank_share = self.means.mean, 1 - self.delay_share[0]
        mean_variance, covariance, share_variance = (
            np.diag(self.own_covariance)[:-1],
            self.own_covariance[:-1, -1],
            self.own_covariance[-1, -1],
        )
        # (n + 1/R)² ε²(τ) + τ² ε²(R)/R⁴, written in the delay's share 1/(nR + 1) so that R may be infinite.
        tank_variance = mean_variance - 2 * mean / tank_share * covariance + (mean / tank_share) ** 2 * share_variance
        return np.sqrt(tank_variance + (mean / tank_share) ** 2 * share_variance)

    @cached_property
    def _law(self) -> LawFit | InputError:
        try:
            return fit_law(self.means, None, self.spec.power, self.spec.weights)
        except InputError as error:
            return error

    @property
    def law(self) -> LawFit | None:
        """None if too few conditions were tested."""
        return self._law if isinstance(self._law, LawFit) else None

    def as_table(self) -> dict[str, Any] | None:
        """The unit's `rtd`, if it has a law or was tested at one condition."""
        if not self.law and len(self.conditions) > 1:
            return None
        ratio = {"tank_to_delay": float(f"{self.ratio[0]:.4g}")} if math.isfinite(self.ratio[0]) else {}
        return {"n": self.n, **ratio, "mean": self.law.as_table() if self.law else f"{self.means.mean[0]:.5g} s"}

    def diagnose(self) -> list[str]:
        values = self.known.values
        warnings = [] if self.converged else ["The fit did not converge; its best point is shown."]
        if self.delay_share[0] > 0.999 * MOST_DELAY_SHARE:
            warnings.append("R is at its lower bound: the tests show this unit as a pure delay.")
        for test in self.tests:
            if (r2 := test.r2(values)) < POOR_R2:
                warnings.append(f"{test.where} is fitted poorly (R² {r2:.2f}); check its column, start and conditions.")
            elif (gone := float(test.rtd(values).F(test.response.time[-1]))) < 0.9:
                warnings.append(f"{test.where} ends when only {100 * gone:.0f} % of the tracer has left.")
        if autocorrelated := sum(test.noise(values).autocorrelation is not None for test in self.tests):
            warnings.append(
                f"The residuals of {autocorrelated} of its {len(self.tests)} tests are autocorrelated: the noise "
                f"is slow, or {self.n:g} tanks and one R do not describe the unit. "
                "The errors are enlarged for slow noise."
            )
        relative_errors = np.sqrt(np.diag(self.known.among(self._keys))) / self.means.mean
        if vague := [
            str(condition)
            for condition, error in zip(self.conditions, relative_errors, strict=True)
            if error > LARGE_RELATIVE_ERROR
        ]:
            warnings.append(f"The tests hardly determine the mean at {'; '.join(vague)}.")
        if self.law:
            warnings += self.law.diagnose()
        elif len(self.conditions) > 1:
            warnings.append(f"No law is fitted, and the fitted case keeps its old rtd: {self._law}.")
        return [f"{self.unit}: {warning}" for warning in warnings]


@dataclass(frozen=True, eq=False)
class Campaign:
    case: ValidatedCase
    stages: list[UnitFit]
    hashes: dict[str, str]
    warnings: list[str]

    def fitted(self) -> ValidatedCase:
        """The case with each fitted unit's new RTD. A law keeps the flows that it counts."""
        changes: dict[str, Any] = {}
        for stage in self.stages:
            if table := stage.as_table():
                old = self.case.scenario.plant.leaves
                flows = [leaf.value for path, leaf in old.items() if path.startswith(f"{stage.unit}.rtd.mean.flows.")]
                counted = {"mean": table["mean"] | {"flows": flows}} if flows and stage.law else {}
                changes |= {f"{stage.unit}.rtd": table | counted}
        return self.case.changed(changes)


def _rtd_from_case(unit: _UnitWithRtd, flow: float, speed: float | None) -> RTD:
    """The RTD that the case gives a unit, at a test's conditions."""
    rtd = unit.rtd
    if rtd.law:
        mean = rtd.law.mean(flow, speed)
    elif rtd.holdup:
        mean = rtd.holdup / flow
    else:
        mean = rtd.known_mean()
    distribution: RTD = rtd.nominal_rtd(mean).rtd
    return distribution


def _build_test(
    case: ValidatedCase, spec: CampaignTable, trial: TracerTest, where: str, response: ResponseModel
) -> MeasuredTest:
    plant = case.scenario.plant
    units: dict[str, _UnitWithRtd] = {name: plant.units[name] for name in trial.path(plant)}
    speeds = {name: trial.speed.get(name, unit.speed) for name, unit in units.items()}
    if without_speed := [name for name in trial.speed if name in units and units[name].speed is None]:
        raise InputError(f"give {quoted(without_speed[0])} a speed in the case too", where=f"speed.{without_speed[0]}")
    flow = float(f"{3600 * trial.flow:.6g}")
    conditions = {
        name: Condition(flow, speed and float(f"{60 * speed:.6g}"))
        for name, speed in speeds.items()
        if name in spec.units
    }
    tanks = {name: float(units[name].rtd.n or DEFAULT_TANKS) for name in conditions}
    given = [_rtd_from_case(unit, trial.flow, speeds[name]) for name, unit in units.items() if name not in conditions]
    return MeasuredTest(where, response, conditions, tanks, given)


def _check_coverage(tests: Mapping[str, Sequence[MeasuredTest]]) -> Iterator[Problem]:
    """Each fitted unit that a tracer passes must have a test of its own at the same conditions."""
    tested = {(unit, test.conditions[unit]) for unit in tests for test in tests[unit]}
    for test in chain.from_iterable(tests.values()):
        for unit, condition in test.conditions.items():
            if (unit, condition) not in tested:
                cause = f"its tracer passes {quoted(unit)} at {condition}, but no test fits that unit there; add one"
                yield Problem(test.where, cause)


def _read_tests(
    case: ValidatedCase, spec: CampaignTable
) -> tuple[dict[str, list[MeasuredTest]], dict[str, str], list[str]]:
    """The tests that fit each unit, the hash of each file, and the reader's warnings."""
    tests: dict[str, list[MeasuredTest]] = {unit: [] for unit in spec.units}
    problems: list[Problem] = []
    hashes, warnings, first_use = dict[str, str](), list[str](), dict[bytes, str]()
    for index, trial in enumerate(spec.tests):
        with collect_problems(problems, where := f"campaign.tests.{index}"):
            options = {
                key: value for key in ("signal", "start", "since", "end", "test") if (value := getattr(trial, key))
            }
            source = case.origin.source_of(trial.file)
            (curve,), (export,), reader_warnings = read_curves(source, TracerOptions(**trial.for_reading(), **options))
            if (other := first_use.setdefault(curve.values.tobytes(), where)) != where:
                raise InputError(f"has the same samples as {other}")
            response = ResponseModel(curve, trial.baseline == "drift", MOST_SAMPLES)
            test = _build_test(case, spec, trial, f"{where} ({quoted(curve.name)})", response)
            tests[spec.fitted_unit(trial, case.scenario.plant)].append(test)
            hashes[export.name], warnings = export.sha256, warnings + reader_warnings
    problems = problems or list(_check_coverage(tests))
    if problems:
        # The reader names the options of `rtd fit`, which are keys here.
        raise InputError(Problem(where, cause.replace(": --", ": ")) for where, cause in problems)
    return tests, hashes, [warning.replace(" --start", " start") for warning in dict.fromkeys(warnings)]


def fit_campaign(case: ValidatedCase) -> Campaign:
    with errors_in_source(case.origin.name), progress.task("Fitting") as done:
        if (spec := case.verb_table("campaign")) is None:
            raise InputError("has no [campaign] table; `pharmaflow examples pulse-campaign` copies out one to edit")
        tests, hashes, warnings = _read_tests(case, spec)
        known, stages = Estimates({}, np.zeros((0, 0))), []
        for unit, unit_tests in tests.items():
            known, own_covariance, converged = fit_stage(unit, unit_tests, known)
            stages.append(UnitFit(unit, unit_tests, known, own_covariance, converged, spec))
            done(len(stages) / len(tests))
    return Campaign(case, stages, hashes, warnings + [warning for stage in stages for warning in stage.diagnose()])
