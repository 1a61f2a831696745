"""How one scenario's run answers to the decisions: the run itself, and the runs a little either side of it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from pharmaflow.case.description import ValidatedCase
from pharmaflow.errors import InputError, SolverError
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.sensitivity import NUDGE, WIDE_STEP, solve_with_gradients
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.scenarios.diversion import decision as diversion
from pharmaflow.scenarios.diversion import rerouting
from pharmaflow.scenarios.optimise.decisions import Decision, Decisions
from pharmaflow.scenarios.optimise.figures import Figure
from pharmaflow.scenarios.run import Run, simulate

JUDGING = frozenset(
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
"""A diverter's keys that change what it decides, and nothing that reaches it."""
Sides = dict[float, Run]
"""Runs by their distance from the centre along one decision."""


class _Noting(dict[str, Array]):
    """Series that note which of them are read."""

    def __init__(self, series: Trajectory) -> None:
        super().__init__(series.series)
        self.read: dict[str, None] = {}

    def __getitem__(self, tag: str) -> Array:
        self.read[tag] = None
        return super().__getitem__(tag)


def _is_a_pass(run: Run, figures: Sequence[Figure]) -> bool:
    """Whether the figures can be worked out again from a trajectory in which every gate accepts."""
    scenario = run.case.scenario
    gates = diversion.diverters(scenario)
    switched = [f"{name}.{key}" for name in gates for key in ("accept.", "reject.", "rejecting")]
    switched += [f"{target}." for gate in gates.values() for target in gate.destinations().values() if target]
    return not rerouting.acts_on_plant(scenario) and not any(
        figure.name.startswith(tuple(switched)) or figure.name in run.scores.review.metrics for figure in figures
    )


def _moves_in_time(decision: Decision) -> bool:
    return decision.path == "run.duration" or decision.path.endswith((".at", ".over", "sample_time", "period"))


class Response:
    def __init__(self, case: ValidatedCase, decisions: Decisions, figures: Sequence[Figure], sample: Run) -> None:
        """`sample` is any whole run of the scenario. It shows which tags have to be solved for."""
        self.case, self._decisions = case, decisions
        self._owners = {figure.owner for figure in figures if figure.is_metric}
        self.is_a_pass = _is_a_pass(sample, figures)
        gates = diversion.diverters(case.scenario) if self.is_a_pass else {}
        keys = [[*decision.path.split("."), ""] for decision in decisions.all]
        self.is_judging = np.array([key[0] in gates and key[1] in JUDGING for key in keys])
        self.solves = 0

        noting = _Noting(sample.trajectory)
        noted = self._reread(sample, sample.case, noting)
        for figure in figures:
            figure.value(noted)
            figure.parts(noted, 1, 0.01), figure.parts(noted, -1, 0.01)
        self.tags = list(noting.read)
        for context in sample.case.scenario.contexts.values():
            context.unit.review(noted.trajectory, context)
        self._solved_for: list[str] | None = [*noting.read, *(measurement.tag for measurement in case.measurements)]
        self._plants: dict[bytes, Run] = {}
        self._kept = lru_cache(maxsize=3)(lambda key: self._run(np.frombuffer(key)))

    def _simulate(self, case: ValidatedCase) -> Run:
        self.solves += 1
        try:
            return simulate(case, self._solved_for)
        except KeyError:
            # A unit's review has read a tag that it had no use for in the sample.
            self._solved_for = None
            return simulate(case)

    def _reread(self, run: Run, case: ValidatedCase, series: dict[str, Array] | None = None) -> Run:
        """The run's wanted metrics for other parameters or other series, with nothing solved."""
        scenario = case.scenario
        trajectory = replace(run.trajectory, scenario=scenario, series=series or run.trajectory.series)
        decided = [diversion.decide(trajectory, d.name, d.unknown) for d in run.decisions if d.name in self._owners]
        metrics = {name: metric for decision in decided for name, metric in decision.metrics().items()}
        for name in self._owners:
            review = scenario.contexts[name].unit.review(trajectory, scenario.contexts[name])
            metrics |= {f"{name}.{key}": metric for key, metric in review.metrics.items()}
        return replace(run, case=case, trajectory=trajectory, metrics=metrics, decisions=decided)

    def _run(self, values: Array) -> Run:
        case, key = self._decisions.applied(self.case, values), values[~self.is_judging].tobytes()
        if key in self._plants:
            return self._reread(self._plants[key], case)
        run = self._simulate(case)
        if self.is_judging.any():
            self._plants = {key: run}
        return run

    def run(self, values: Array) -> Run:
        """Exact. The plant is not solved again if only a diverter's judgement has changed."""
        return self._kept(values.tobytes())

    def scenario(self, values: Array) -> Scenario:
        return self._decisions.applied(self.case, values).scenario

    def _gradients(self, run: Run, values: Array, chosen: list[int]) -> dict[str, Array]:
        def make(some: Array) -> Scenario:
            changed = values.copy()
            changed[chosen] = some
            return self.scenario(changed)

        self.solves += 1
        scales = [self._decisions.all[index].scale_at(values[index]) for index in chosen]
        found = solve_with_gradients(make, values[chosen], scales, run.trajectory.time, self.tags, "integrate")
        return {tag: np.nan_to_num(slopes) for tag, slopes in found.gradients.items()}

    def neighbours(self, values: Array) -> list[Sides]:
        """For each decision, runs whose difference gives the derivative of any figure.

        On `integrate` they are the trajectory moved along its exact gradient. Otherwise they are solved anew.
        """
        run, decisions = self.run(values), self._decisions.all
        is_integrated = run.trajectory.route != "convolve"
        exact = [
            index
            for index, decision in enumerate(decisions)
            if is_integrated and self.is_a_pass and not (self.is_judging[index] or _moves_in_time(decision))
        ]
        gradients = self._gradients(run, values, exact) if exact and self.tags else {}

        def moved(index: int, distance: float) -> Run:
            case = self._decisions.applied(self.case, values + distance * (np.arange(len(values)) == index))
            if self.is_judging[index]:
                return self._reread(run, case)
            if index not in exact:
                return self._simulate(case)
            column = exact.index(index)
            series = {tag: run.trajectory[tag] + distance * slopes[:, column] for tag, slopes in gradients.items()}
            return self._reread(run, case, {**run.trajectory.series, **series})

        found = []
        for index, decision in enumerate(decisions):
            # An integrator's noise calls for a wide step, and a wide step for both sides.
            is_noisy = is_integrated and not (index in exact or self.is_judging[index])
            step = decision.scale_at(values[index]) * (WIDE_STEP if is_noisy else NUDGE)
            sides: Sides = {0.0: run}
            for distance in (step, -step):
                if (is_noisy or len(sides) == 1) and decision.low <= values[index] + distance <= decision.high:
                    try:
                        sides[distance] = moved(index, distance)
                    except (InputError, SolverError):
                        continue
            found.append(sides)
        return found
