"""Steps the model on the samples that have come, and keeps the journal of both. It knows nothing of the network."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pharmaflow.case.tables.correction import potency_tags
from pharmaflow.case.tables.live import HEARTBEAT
from pharmaflow.errors import InputError, SolverError
from pharmaflow.live.inputs import FeederLevels, InputTrack, Timeline
from pharmaflow.live.journal import Journal
from pharmaflow.live.measured import MeasuredTrack
from pharmaflow.live.model import LiveModel, as_setting
from pharmaflow.live.prediction import Prediction
from pharmaflow.live.samples import Sample, Value
from pharmaflow.live.start import check_start, describe_start
from pharmaflow.parameters import Measure
from pharmaflow.scenarios.simulator.saved_state import decode, encode, layout_of
from pharmaflow.units.diverter import Diverter, diverters

STEPS_BETWEEN_STATES = 1000
MOST_WAITING = 10_000
"""No state is saved while more samples than this wait, since it would hold them all."""
RECENT = 40
"""So many of a node's latest samples show its rhythm."""


def _make_tracks(model: LiveModel, timeline: Timeline) -> dict[str, InputTrack]:
    scenario = model.case.scenario
    gaps = [gate.max_gap for gate in diverters(scenario).values()] or [Diverter.model_fields["max_gap"].default]
    rates, idle_below = scenario.operation.running_rates, scenario.operation.idle_below
    feeders = {f"{name}.rate": FeederLevels(float(rates[name]), idle) for name, idle in idle_below.items()}
    channels = model.setup.inputs.items()
    return {path: InputTrack(channel, timeline, float(min(gaps)), feeders.get(path)) for path, channel in channels}


def _rounded(values: Mapping[str, float]) -> dict[str, float | None]:
    return {name: float(f"{value:.7g}") if math.isfinite(value) else None for name, value in values.items()}


class Follower:
    """All that it does follows from the journal's records of samples, so going through them again resumes it."""

    def __init__(self, model: LiveModel, journal: Journal, start: Mapping[str, Any]) -> None:
        self.model, self.journal, setup = model, journal, model.setup
        self.timeline = Timeline(start["origin"], start["step"])
        self.inputs = _make_tracks(model, self.timeline)
        self.measured = {tag: MeasuredTrack(channel, start["origin"]) for tag, channel in setup.measured.items()}
        self._tracks: dict[str, InputTrack | MeasuredTrack] = {**self.inputs, **self.measured}
        self.recent = {name: deque[Sample](maxlen=RECENT) for name in self._tracks}
        """Each node's latest samples, in order of time."""
        self.prediction = Prediction(model.starting_from(start["first"]), setup.inputs, model.correction)
        self._potencies = potency_tags(model.case.scenario)
        written = [tag for tag, own in setup.written.items() if tag != HEARTBEAT and isinstance(own.kind, Measure)]
        self._recorded = list(dict.fromkeys([*self._potencies, *setup.measured, *written]))
        self._last_tick = self.timeline.ticks(model.case.scenario.duration)
        self.tick, self._steps_unsaved = 0, 0
        self.decided: dict[str, Any] = {}
        """The record of the last step."""

    @classmethod
    def join(cls, model: LiveModel, journal: Journal, origin: float, samples: Sequence[Sample]) -> "Follower":
        """Begin a journal at the stamp `origin`, with the model at steady state on the inputs' values then."""
        tracks = _make_tracks(model, Timeline(origin, model.case.scenario.step))
        for sample in samples:
            if sample.name in tracks:
                tracks[sample.name].add(sample)
        start = describe_start(model, origin, {path: track.take(0, 1)[0] for path, track in tracks.items()})
        follower = cls(model, journal, start)
        journal.add(0.0, "start", start)
        return follower

    @classmethod
    def resume(cls, model: LiveModel, journal: Journal) -> "Follower | None":
        """Return the follower as it was at the journal's last record, unless the journal has yet to begin."""
        if (first := journal.latest("start")) is None:
            return None
        check_start(model, first.content)
        follower = cls(model, journal, first.content)
        saved = journal.latest("state")
        # A state of other equations, as after an upgrade, is of no use, but the records before it still are.
        if saved and (content := saved.content)["layout"] == layout_of(follower.prediction.plain):
            follower._restore(decode(content["state"]))
            first = saved
        for record in journal.after(first.number):
            if record.kind == "samples":
                follower._add([Sample(*sample) for sample in record.content])
            elif record.kind == "step":
                follower._decide(follower.timeline.ticks(record.time))
                follower._score()
        return follower

    @property
    def time(self) -> float:
        return self.timeline.seconds(self.tick)

    @property
    def is_finished(self) -> bool:
        return self.tick >= self._last_tick

    @property
    def _next_tick(self) -> int:
        return min((self.tick // self.timeline.ticks_a_step + 1) * self.timeline.ticks_a_step, self._last_tick)

    def can_step(self, stamp: float) -> bool:
        """Return whether the next step ends by the time of a stamp."""
        return not self.is_finished and self._next_tick <= self.timeline.ticks(stamp - self.timeline.origin)

    def receive(self, samples: Sequence[Sample]) -> None:
        if samples:
            self.journal.add(self.time, "samples", [sample if sample.fault else sample[:3] for sample in samples])
            self._add(samples)

    def _add(self, samples: Sequence[Sample]) -> None:
        for sample in samples:
            self._tracks[sample.name].add(sample)
            if not (recent := self.recent[sample.name]) or sample.stamp > recent[-1].stamp:
                recent.append(sample)

    def step(self) -> None:
        """Take the next step, and record what went into it and what was decided."""
        self._decide(self._next_tick)
        self.journal.add(self.time, "step", self.decided)
        self._score()
        is_due = self._steps_unsaved >= STEPS_BETWEEN_STATES
        if is_due and sum(len(track.waiting) for track in self._tracks.values()) <= MOST_WAITING:
            self.save_state()

    def _decide(self, end: int) -> None:
        changes: dict[int, dict[str, Value]] = {self.tick: {}}
        for path, track in self.inputs.items():
            for tick, value in track.take(self.tick, end).items():
                changes.setdefault(tick, {})[path] = value
        ticks, applied = sorted(changes), []
        for tick, following in zip(ticks, [*ticks[1:], end], strict=True):
            if values := self._advance(self.timeline.seconds(following), changes[tick]):
                applied.append([self.timeline.seconds(tick), values])
        self.tick, self._steps_unsaved = end, self._steps_unsaved + 1
        results = sorted((tag, *result) for tag, track in self.measured.items() for result in track.take(self.time))
        self.prediction.correct((tag, time, self.measured[tag].channel.to_si(value)) for tag, time, value in results)
        self.decided = {"set": applied, "measured": results, **self._read_models()}

    def _advance(self, until: float, values: Mapping[str, Value]) -> dict[str, Value]:
        """Set values and go on to a time. Return what was set, in which numbers that the model refuses are bad."""
        prediction, channels = self.prediction, self.model.setup.inputs
        seconds = until - prediction.plain.time
        settings = {path: as_setting(channels[path], value) for path, value in values.items()}
        try:
            prediction.step(seconds, settings)
        except (InputError, SolverError) as error:
            if not (refused := [path for path, value in values.items() if isinstance(value, float)]):
                raise
            for path in refused:
                self.inputs[path].refuse(f"the model refuses it or another input: {error}")
            settings, values = settings | dict.fromkeys(refused), {**values, **dict.fromkeys(refused)}
            prediction.step(seconds, settings)
        prediction.step_corrected(seconds, settings)
        return dict(values)

    def _read_models(self) -> dict[str, Any]:
        plain, corrector = self.prediction.plain, self.prediction.corrector
        found: dict[str, Any] = {
            "values": _rounded({tag: plain.value(tag) for tag in self._recorded}),
            "rejecting": {gate: self.prediction.causes(gate) for gate in plain.gates},
        }
        if corrector:
            corrected = {tag: corrector.simulator.value(tag) for tag in self._potencies}
            found["corrected"] = _rounded(corrected | corrector.calibration_errors)
            found["alarm"] = corrector.is_apart_from(plain)
        return found

    def _score(self) -> None:
        """Score the step's results. The journal holds the predictions, so a result of any age finds its own."""
        for tag, time, value in self.decided["measured"]:
            around = [self.journal.latest("step", time), next(self.journal.since("step", time), None)]
            points = np.array([(one.time, one.content["values"][tag]) for one in around if one], dtype=float)
            self.measured[tag].score(float(np.interp(time, *points.T)), value)

    def save_state(self) -> None:
        """Record all that is needed to go on, so that a resumption need not start from 0 s."""
        if not self._steps_unsaved:
            return
        state = {
            "tick": self.tick,
            "decided": self.decided,
            "tracks": {name: track.state() for name, track in self._tracks.items()},
            "recent": {name: list(samples) for name, samples in self.recent.items()},
            "prediction": self.prediction.state(),
        }
        self.journal.add(self.time, "state", {"layout": layout_of(self.prediction.plain), "state": encode(state)})
        self._steps_unsaved = 0

    def _restore(self, state: Mapping[str, Any]) -> None:
        self.tick, self.decided = state["tick"], state["decided"]
        for name, track in self._tracks.items():
            track.restore(state["tracks"][name])
            self.recent[name].extend(Sample(*sample) for sample in state["recent"][name])
        self.prediction.restore(state["prediction"])
