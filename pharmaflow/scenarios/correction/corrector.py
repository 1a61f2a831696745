"""A second simulator beside the plain one, whose states and calibration errors the measurements correct."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pharmaflow.case.tables.correction import CorrectionSetup, potency_tags
from pharmaflow.case.validation import ValidatedCase
from pharmaflow.errors import InputError, Problem, quoted
from pharmaflow.flowsheet.operating_state import UNKNOWN_START
from pharmaflow.flowsheet.signals import Array
from pharmaflow.scenarios.correction.kalman import measurement_update, reduce_rank
from pharmaflow.scenarios.correction.linearisation import Linearisation
from pharmaflow.scenarios.diversion.gate import HIGH, LOW
from pharmaflow.scenarios.simulator.simulator import Simulator

FROZEN_EVERY, LEAST_MEMORY = 10.0, 120.0
DRIFT_EVERY = 5.0
WASHOUT = 3
"""After an outage, results are not used for this many of the line's mean residence times."""
LONGEST_HARMLESS_OUTAGE = 10.0
MOST_SUBSTEPS = 20


class Corrector:
    """The filter's rows are the model's states, the feeders' errors, the instruments' offsets and the frozen values.

    A frozen value is a measured tag as it was at an earlier time. It is corrected like any state, so that a result
    which comes late is compared with the time at which its sample was taken.
    """

    def __init__(self, case: ValidatedCase, setup: CorrectionSetup, inputs: Iterable[str] = ()) -> None:
        self.setup, self.paths, self.tags = setup, setup.paths, list(setup.instruments)
        self.simulator = Simulator(case, [*inputs, *self.paths], trends=False)
        self._integration, scenario = self.simulator.plant.integration, case.scenario
        self._model = Linearisation(self._integration, self.paths, self.tags)
        if held := self._model.held_tags:
            cause = "is a held value, which no correction can move; name the tag that the sensor measures"
            raise InputError(Problem(f"correction.measured.{quoted(tag)}", cause) for tag in held)
        self._stated = np.array([scenario.numbers[path] for path in self.paths])
        self._sds = np.array(
            [*(setup.table.sd for _ in self.paths), *(e.offset_sd for e in setup.instruments.values())]
        )
        self._first_error, self._first_frozen = self._model.size, self._model.size + len(self._sds)
        self._longest_substep = scenario.resolution()
        contexts = [context for context in scenario.contexts.values() if context.unit.inlets]
        means = [own.rtd.mean for context in contexts if (own := context.nominal_rtd) and not own.stopped]
        self._washout = WASHOUT * (sum(means) or LEAST_MEMORY)

        self._errors = np.zeros(len(self._sds))
        spread = np.diag(self._sds)
        # The feeders were as wrong before the start as after it, so the line's content is uncertain with them.
        settled = self._model.propagate(
            np.zeros((self._model.size, len(spread))), spread[: len(self.paths)], 10 * self._washout, MOST_SUBSTEPS, 1.0
        )
        self._root = np.vstack([settled if scenario.start == "steady" else 0 * settled, spread])
        self._frozen: Array = np.empty((0, 3))
        """For each frozen value, the index of its tag, its time and its estimate."""
        self._filtered_until = self._drifted_until = 0.0
        self._distrusted_until = 0.0
        self.counts = {"used": 0, "too late": 0, "not comparable": 0}
        self._freeze(self._root)

    @property
    def calibration_errors(self) -> dict[str, float]:
        return dict(zip(self.paths, (self._stated + self._errors[: len(self.paths)]).tolist(), strict=True))

    @property
    def offsets(self) -> dict[str, float]:
        offsets = zip(self.setup.instruments.items(), self._errors[len(self.paths) :].tolist(), strict=True)
        return {tag: offset for (tag, errors), offset in offsets if errors.offset_sd}

    @property
    def is_at_bound(self) -> bool:
        return bool(np.abs(self._errors[: len(self.paths)]).max() >= 0.999 * self.setup.table.max_error)

    def step(self, seconds: float, values: Mapping[str, Any]) -> None:
        """Step the corrected model. Call `filter` before its results are read, or at each `run.step`."""
        self.simulator.step(seconds, {**values, **self.calibration_errors})

    def filter(self, results: Iterable[tuple[str, float, float]], outages: Mapping[str, Array]) -> None:
        """Bring the covariance up to the time reached, and use the results that have come: each a tag, time and value.

        `outages` are those of the inputs that reach into the step. What they explain must not be blamed on a feeder.
        """
        now, size = self.simulator.time, self._model.size
        for path, periods in outages.items():
            since, until = periods.T
            is_long = (until > self._filtered_until) & (np.minimum(until, now) - since > LONGEST_HARMLESS_OUTAGE)
            if path == UNKNOWN_START or (path in self.simulator.scenario.inputs and is_long.any()):
                self._distrusted_until = now + self._washout
        seconds, root = now - self._filtered_until, self._root.copy()
        self._model.update()
        substeps = min(math.ceil(seconds / self._longest_substep), MOST_SUBSTEPS)
        root[:size] = self._model.propagate(root[:size], root[size : size + len(self.paths)], seconds, substeps)
        self._filtered_until = now
        self._freeze(self._with_drift(root))
        for tag, time, value in results:
            if tag in self.tags:
                self.counts[self._use(self.tags.index(tag), time, value)] += 1

    def _with_drift(self, root: Array) -> Array:
        """Add the random walk of the errors, as new columns."""
        if (seconds := self._filtered_until - self._drifted_until) < DRIFT_EVERY:
            return root
        self._drifted_until, drifting = self._filtered_until, np.flatnonzero(self._sds)
        columns = np.zeros((len(root), len(drifting)))
        steps = self._sds[drifting] * math.sqrt(seconds / self.setup.table.drift_time)
        columns[self._first_error + drifting, np.arange(len(drifting))] = steps
        # Each row is weighed against its typical size, at which an error of one sd would change it by `sd`.
        sizes = np.where(self._sds > 0, self._sds / self.setup.table.sd, 1.0)
        frozen = np.fmax(np.abs(self._frozen[:, 2]), 1e-30)
        scales = np.concatenate([self._integration.scales[: self._model.size], sizes, frozen])
        return reduce_rank(np.hstack([root, columns]), scales)

    def _freeze(self, root: Array) -> None:
        """Freeze each measured tag now, and thin out the older values to what a late result may still need."""
        now, (index, time, _) = self.simulator.time, self._frozen.T
        memories = np.array([2 * errors.delay + LEAST_MEMORY for errors in self.setup.instruments.values()])
        keep = time >= now - memories[index.astype(int)] - FROZEN_EVERY
        for own in (np.flatnonzero(index == place) for place in range(len(self.tags))):
            if len(own) > 2 and time[own[-2]] - time[own[-3]] < FROZEN_EVERY:
                keep[own[-2]] = False
        is_trusted = now >= self._distrusted_until
        new = [[place, now, self.simulator.value(tag) if is_trusted else np.nan] for place, tag in enumerate(self.tags)]
        rows = self._model.gradients @ root[: self._model.size + len(self.paths)] * ~np.isnan(new)[:, 2:]
        self._frozen = np.vstack([self._frozen[keep], new])
        self._root = np.vstack([root[: self._first_frozen], root[self._first_frozen :][keep], rows])

    def _use(self, place: int, time: float, value: float) -> str:
        """Correct everything by one result, and return what became of it."""
        own = np.flatnonzero(self._frozen[:, 0] == place)
        times = self._frozen[own, 1]
        if time < times[0]:
            return "too late"
        after = int(np.clip(times.searchsorted(time), 1, len(own) - 1))
        share = (time - times[after - 1]) / (times[after] - times[after - 1])
        pair, weights, offset = own[after - 1 : after + 1], np.array([1 - share, share]), len(self.paths) + place
        innovation = value - weights @ self._frozen[pair, 2] - self._errors[offset]
        if math.isnan(innovation):
            return "not comparable"
        sensitivity = weights @ self._root[self._first_frozen + pair] + self._root[self._first_error + offset]
        variance = self.setup.instruments[self.tags[place]].sd ** 2
        change, root = measurement_update(self._root, sensitivity, innovation, variance)
        if (allowed := self._within_bounds(change)) == 1:
            self._root = root
        self._apply(allowed * change)
        return "used"

    def _within_bounds(self, change: Array) -> float:
        """Return the share of a change that keeps every feeder within `max_error`."""
        errors, steps = self._errors[: len(self.paths)], change[self._first_error :][: len(self.paths)]
        room = np.maximum(self.setup.table.max_error - errors * np.sign(steps), 0.0)
        return float(min(1.0, *(room / np.maximum(np.abs(steps), 1e-30))))

    def _apply(self, change: Array) -> None:
        states = self._integration.checkpoint.states.copy()
        states[: self._model.size] += change[: self._model.size]
        self._integration.checkpoint = self._integration.checkpoint._replace(states=states)
        self._errors = self._errors + change[self._first_error : self._first_frozen]
        self._frozen[:, 2] += change[self._first_frozen :]

    def is_apart_from(self, plain: Simulator) -> bool:
        """Return whether the two predictions of any potency have parted."""
        tags = potency_tags(plain.scenario)
        return any(abs(self.simulator.value(tag) - plain.value(tag)) > self.setup.table.alarm for tag in tags)

    def rejections(self, gate: str) -> dict[str, Array]:
        """Return the periods in which a gate would reject for the corrected potency, by cause."""
        causes = self.simulator.gates[gate].causes()
        return {f"{cause} (corrected)": causes[cause] for cause in (LOW, HIGH) if cause in causes}

    def state(self) -> dict[str, Any]:
        return {
            "simulator": self.simulator.state(),
            "filter": [self._errors, self._root, self._frozen.copy()],
            "times": [self._filtered_until, self._drifted_until, self._distrusted_until],
            "counts": dict(self.counts),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self.simulator.restore(state["simulator"])
        self._errors, self._root, self._frozen = (np.array(part) for part in state["filter"])
        self._filtered_until, self._drifted_until, self._distrusted_until = state["times"]
        self.counts = dict(state["counts"])
