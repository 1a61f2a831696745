"""One scenario's run at any values of the decisions, and the perturbed runs that give its derivatives."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from pharmaflow.case.validation import ValidatedCase
from pharmaflow.errors import InputError, SolverError
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.sensitivity import SMALL_STEP, WIDE_STEP, solve_with_gradients
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.scenarios.diversion import rerouting
from pharmaflow.scenarios.diversion.decision import decide_again
from pharmaflow.scenarios.optimise.criteria import Criterion
from pharmaflow.scenarios.optimise.decisions import Decision, Decisions
from pharmaflow.scenarios.run import Run, simulate
from pharmaflow.units.diverter import diverters

DIVERSION_SETTINGS = frozenset(
    [
        "lower_limit",
        "upper_limit",
        "spec",
        "rmsep",
        "weight_sd",
        "confidence",
        "hysteresis",
        "margin_before",
        "margin_after",
        "delay",
        "min_flow",
        "after_start",
        "before_stop",
    ]
)
"""The keys of a diverter that change what it decides, and nothing that reaches it."""
Stencil = dict[float, Run]
"""Runs by their distance from the centre along one decision."""


class _RecordingSeries(dict[str, Array]):
    """Series that record which tags are read."""

    def __init__(self, series: Trajectory) -> None:
        super().__init__(series.series)
        self.read: dict[str, None] = {}

    def __getitem__(self, tag: str) -> Array:
        self.read[tag] = None
        return super().__getitem__(tag)


def _is_pass_through(run: Run, criteria: Sequence[Criterion]) -> bool:
    """Return whether the criteria can be worked out again from a trajectory in which every gate accepts."""
    scenario = run.case.scenario
    gates = diverters(scenario)
    switched = [f"{name}.{key}" for name in gates for key in ("accept.", "reject.", "rejecting")]
    switched += [f"{target}." for gate in gates.values() for target in gate.destinations().values() if target]
    return not rerouting.acts_on_plant(scenario) and not any(
        criterion.name.startswith(tuple(switched)) or criterion.name in run.scores.review.metrics
        for criterion in criteria
    )


def _moves_in_time(decision: Decision) -> bool:
    return decision.path == "run.duration" or decision.path.endswith((".at", ".over", "sample_time", "period"))


def _build_stencil(
    centre: Run, decision: Decision, value: float, perturb: Callable[[float], Run], *, is_noisy: bool
) -> Stencil:
    """Return the runs of a finite difference, leaving out a side that is out of bounds or cannot be solved."""
    # An integrator's noise calls for a wide step, and a wide step for a central difference.
    step = decision.scale_at(value) * (WIDE_STEP if is_noisy else SMALL_STEP)
    stencil: Stencil = {0.0: centre}
    for distance in (step, -step):
        if (is_noisy or len(stencil) == 1) and decision.low <= value + distance <= decision.high:
            with suppress(InputError, SolverError):
                stencil[distance] = perturb(distance)
    return stencil


class ScenarioSimulator:
    """Simulates one scenario, and solves no more of it than the criteria need."""

    def __init__(self, case: ValidatedCase, decisions: Decisions, criteria: Sequence[Criterion], sample: Run) -> None:
        """`sample` is any whole run of the scenario. It shows which tags have to be solved for."""
        self.case, self._decisions = case, decisions
        self._owners = {criterion.owner for criterion in criteria if criterion.is_metric}
        self.is_pass_through = _is_pass_through(sample, criteria)
        gates = diverters(case.scenario) if self.is_pass_through else {}
        keys = [[*decision.path.split("."), ""] for decision in decisions.all]
        self.is_diversion_setting = np.array([key[0] in gates and key[1] in DIVERSION_SETTINGS for key in keys])
        self.solves = 0

        recording = _RecordingSeries(sample.trajectory)
        recorded = self._rescore(sample, sample.case, recording)
        for criterion in criteria:
            criterion.value(recorded)
            criterion.parts(recorded, 1, 0.01), criterion.parts(recorded, -1, 0.01)
        self.tags = list(recording.read)
        for context in sample.case.scenario.contexts.values():
            context.unit.review(recorded.trajectory, context)
        self._required_tags: list[str] | None = [
            *recording.read,
            *(measurement.tag for measurement in case.measurements),
        ]
        self._plant_runs: dict[bytes, Run] = {}
        self._cached_run = lru_cache(maxsize=3)(lambda key: self._run(np.frombuffer(key)))

    def _simulate(self, case: ValidatedCase) -> Run:
        self.solves += 1
        try:
            return simulate(case, self._required_tags)
        except KeyError:
            # A unit's review has read a tag that it had no use for in the sample.
            self._required_tags = None
            return simulate(case)

    def _rescore(self, run: Run, case: ValidatedCase, series: dict[str, Array] | None = None) -> Run:
        """Work out the run's metrics again for other parameters or other series, with nothing solved."""
        scenario = case.scenario
        trajectory = replace(run.trajectory, scenario=scenario, series=series or run.trajectory.series)
        decided = [decide_again(d, trajectory) for d in run.decisions if d.name in self._owners]
        metrics = {name: metric for decision in decided for name, metric in decision.metrics().items()}
        for name in self._owners:
            review = scenario.contexts[name].unit.review(trajectory, scenario.contexts[name])
            metrics |= {f"{name}.{key}": metric for key, metric in review.metrics.items()}
        return replace(run, case=case, trajectory=trajectory, metrics=metrics, decisions=decided)

    def _run(self, values: Array) -> Run:
        case, key = self._decisions.apply(self.case, values), values[~self.is_diversion_setting].tobytes()
        if key in self._plant_runs:
            return self._rescore(self._plant_runs[key], case)
        run = self._simulate(case)
        if self.is_diversion_setting.any():
            self._plant_runs = {key: run}
        return run

    def run(self, values: Array) -> Run:
        """Return the exact run. The plant is not solved again if only a diverter's settings have changed."""
        return self._cached_run(values.tobytes())

    def scenario(self, values: Array) -> Scenario:
        return self._decisions.apply(self.case, values).scenario

    def _gradients(self, run: Run, values: Array, chosen: list[int]) -> dict[str, Array]:
        def make_scenario(chosen_values: Array) -> Scenario:
            changed = values.copy()
            changed[chosen] = chosen_values
            return self.scenario(changed)

        self.solves += 1
        scales = [self._decisions.all[index].scale_at(values[index]) for index in chosen]
        found = solve_with_gradients(make_scenario, values[chosen], scales, run.trajectory.time, self.tags, "integrate")
        return {tag: np.nan_to_num(slopes) for tag, slopes in found.gradients.items()}

    def stencils(self, values: Array) -> list[Stencil]:
        """Return, for each decision, runs whose difference gives the derivative of any criterion.

        On `integrate` they are the trajectory moved along its exact gradient. Otherwise they are solved anew.
        """
        run, decisions = self.run(values), self._decisions.all
        is_integrated = run.trajectory.route != "convolve"
        exact = [
            index
            for index, decision in enumerate(decisions)
            if is_integrated
            and self.is_pass_through
            and not (self.is_diversion_setting[index] or _moves_in_time(decision))
        ]
        gradients = self._gradients(run, values, exact) if exact and self.tags else {}

        def perturb(index: int, distance: float) -> Run:
            case = self._decisions.apply(self.case, values + distance * (np.arange(len(values)) == index))
            if self.is_diversion_setting[index]:
                return self._rescore(run, case)
            if index not in exact:
                return self._simulate(case)
            column = exact.index(index)
            series = {tag: run.trajectory[tag] + distance * slopes[:, column] for tag, slopes in gradients.items()}
            return self._rescore(run, case, {**run.trajectory.series, **series})

        stencils = []
        for index, decision in enumerate(decisions):
            is_noisy = is_integrated and not (index in exact or self.is_diversion_setting[index])
            stencils.append(_build_stencil(run, decision, values[index], partial(perturb, index), is_noisy=is_noisy))
        return stencils
