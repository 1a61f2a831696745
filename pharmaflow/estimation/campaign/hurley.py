"""Hurley's procedure (2022, §2.3 and §4.2): units fitted in turn to tests at many conditions, then their laws."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pharmaflow import progress
from pharmaflow.case.description import ValidatedCase
from pharmaflow.case.tables.campaign import CampaignTable, Trial
from pharmaflow.errors import InputError, Problem, blaming, collecting, quoted
from pharmaflow.estimation.campaign.law import LawFit, Means, fit_law
from pharmaflow.estimation.campaign.stage import MOST_DELAY, RATIO, Condition, Key, Known, Test, fit_stage
from pharmaflow.estimation.tracer.curves import TracerOptions, read_curves
from pharmaflow.estimation.tracer.response import Response
from pharmaflow.rtd.base import RTD, Array

USUAL_TANKS = 2.0
MOST_SAMPLES = 1500
NO_DELAY = 1e-4
POOR_FIT = 0.8
VAGUE = 0.25


@dataclass(frozen=True, eq=False)
class Stage:
    """One unit's outcome."""

    unit: str
    tests: list[Test]
    known: Known
    alone: Array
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
    def _keys(self) -> list[Key]:
        return [(self.unit, condition) for condition in self.conditions]

    @cached_property
    def means(self) -> Means:
        flow, speed = np.array(self.conditions, dtype=float).T
        mean = np.array([self.known.values[key] for key in self._keys])
        return Means(flow, None if np.isnan(speed).any() else speed, mean, self.known.among(self._keys))

    @property
    def delay_share(self) -> tuple[float, float]:
        """With its standard error."""
        key = (self.unit, RATIO)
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
        return np.sqrt(np.diag(self.alone)[:-1])

    @property
    def equation_15(self) -> Array:
        """The paper's error of each mean, which takes τ and R to be independent and earlier units to be exact."""
        mean, tanks = self.means.mean, 1 - self.delay_share[0]
        of_mean, between, of_share = np.diag(self.alone)[:-1], self.alone[:-1, -1], self.alone[-1, -1]
        # (n + 1/R)² ε²(τ) + τ² ε²(R)/R⁴, written in the delay's share 1/(nR + 1) so that R may be infinite.
        of_tank = of_mean - 2 * mean / tanks * between + (mean / tanks) ** 2 * of_share
        return np.sqrt(of_tank + (mean / tanks) ** 2 * of_share)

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

    def doubts(self) -> list[str]:
        values, found = (
            self.known.values,
            [] if self.converged else ["The fit did not converge; its best point is shown."],
        )
        if self.delay_share[0] > 0.999 * MOST_DELAY:
            found.append("R is at its lower bound: the tests show this unit as a pure delay.")
        for test in self.tests:
            if (r2 := test.r2(values)) < POOR_FIT:
                found.append(f"{test.where} is fitted poorly (R² {r2:.2f}); check its column, start and conditions.")
            elif (gone := float(test.rtd(values).F(test.response.time[-1]))) < 0.9:
                found.append(f"{test.where} ends when only {100 * gone:.0f} % of the tracer has left.")
        if patterned := sum(test.noise(values)[1] > 1 for test in self.tests):
            found.append(
                f"The residuals of {patterned} of its {len(self.tests)} tests are autocorrelated: the noise is slow, "
                f"or {self.n:g} tanks and one R do not describe the unit. The errors are enlarged for slow noise."
            )
        shares = np.sqrt(np.diag(self.known.among(self._keys))) / self.means.mean
        if vague := [str(condition) for condition, share in zip(self.conditions, shares, strict=True) if share > VAGUE]:
            found.append(f"The tests hardly determine the mean at {'; '.join(vague)}.")
        if self.law:
            found += self.law.doubts()
        elif len(self.conditions) > 1:
            found.append(f"No law is fitted, and the fitted case keeps its old rtd: {self._law}.")
        return [f"{self.unit}: {doubt}" for doubt in found]


@dataclass(frozen=True, eq=False)
class Campaign:
    case: ValidatedCase
    stages: list[Stage]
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


def _given(unit: Any, flow: float, speed: float | None) -> RTD:
    """The RTD that the case gives a unit, at a test's conditions."""
    rtd = unit.rtd
    mean = rtd.law.mean(flow, speed) if rtd.law else rtd.holdup / flow if rtd.holdup else rtd.known_mean()
    distribution: RTD = rtd.nominal_rtd(mean).rtd
    return distribution


def _test(case: ValidatedCase, spec: CampaignTable, trial: Trial, where: str, response: Response) -> Test:
    plant = case.scenario.plant
    units: dict[str, Any] = {name: plant.units[name] for name in trial.path(plant)}
    speeds = {name: trial.speed.get(name, unit.speed) for name, unit in units.items()}
    if bare := [name for name in trial.speed if name in units and units[name].speed is None]:
        raise InputError(f"give {quoted(bare[0])} a speed in the case too", where=f"speed.{bare[0]}")
    flow = float(f"{3600 * trial.flow:.6g}")
    conditions = {n: Condition(flow, s and float(f"{60 * s:.6g}")) for n, s in speeds.items() if n in spec.units}
    tanks = {name: float(units[name].rtd.n or USUAL_TANKS) for name in conditions}
    given = [_given(unit, trial.flow, speeds[name]) for name, unit in units.items() if name not in conditions]
    return Test(where, response, conditions, tanks, given)


def _read(case: ValidatedCase, spec: CampaignTable) -> tuple[dict[str, list[Test]], dict[str, str], list[str]]:
    """The tests that fit each unit, the hash of each file, and the reader's warnings."""
    tests: dict[str, list[Test]] = {unit: [] for unit in spec.units}
    problems: list[Problem] = []
    hashes, warnings, seen = dict[str, str](), list[str](), dict[bytes, str]()
    for index, trial in enumerate(spec.tests):
        with collecting(problems, where := f"campaign.tests.{index}"):
            own = {key: value for key in ("signal", "start", "end", "test") if (value := getattr(trial, key))}
            path = case.origin.folder / trial.file.replace("\\", "/")
            (curve,), (export,), said = read_curves(path, TracerOptions(**trial.for_reading(), **own))
            if (other := seen.setdefault(curve.values.tobytes(), where)) != where:
                raise InputError(f"has the same samples as {other}")
            response = Response(curve, trial.baseline == "drift", MOST_SAMPLES)
            test = _test(case, spec, trial, f"{where} ({quoted(curve.name)})", response)
            tests[spec.subject(trial, case.scenario.plant)].append(test)
            hashes[export.name], warnings = export.sha256, warnings + said
    tested = {(unit, test.conditions[unit]) for unit, own in tests.items() for test in own}
    for test in (test for own in tests.values() for test in own) if not problems else ():
        for unit, condition in (pair for pair in test.conditions.items() if pair not in tested):
            cause = f"its tracer passes {quoted(unit)} at {condition}, but no test fits that unit there; add one"
            problems.append(Problem(test.where, cause))
    if problems:
        # The reader names the options of `rtd fit`, which are keys here.
        raise InputError(Problem(where, cause.replace(": --", ": ")) for where, cause in problems)
    return tests, hashes, [warning.replace(" --start", " start") for warning in dict.fromkeys(warnings)]


def fit_campaign(case: ValidatedCase) -> Campaign:
    with blaming(case.origin.name), progress.task("Fitting") as done:
        if (spec := case.verb_table("campaign")) is None:
            raise InputError("has no [campaign] table; `pharmaflow examples pulse-campaign` copies out one to edit")
        tests, hashes, warnings = _read(case, spec)
        known, stages = Known({}, np.zeros((0, 0))), []
        for unit, own in tests.items():
            known, alone, converged = fit_stage(unit, own, known)
            stages.append(Stage(unit, own, known, alone, converged, spec))
            done(len(stages) / len(tests))
    return Campaign(case, stages, hashes, warnings + [doubt for stage in stages for doubt in stage.doubts()])
