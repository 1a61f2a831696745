"""`pharmaflow emulate`: a case, with its events and logs, as a plant to rehearse with."""

import asyncio
import math
import threading
import time
from collections import deque
from collections.abc import Callable

import numpy as np

from pharmaflow.case.tables.live import HEARTBEAT, Channel
from pharmaflow.case.validation import ValidatedCase
from pharmaflow.errors import InputError, errors_in_source
from pharmaflow.flowsheet.periods import NO_PERIODS, within_periods
from pharmaflow.flowsheet.signals import TICK
from pharmaflow.live.background import run_until_stopped
from pharmaflow.live.clock import FASTEST
from pharmaflow.live.model import read_setup
from pharmaflow.live.opcua.server import serve
from pharmaflow.live.samples import Sample, Value
from pharmaflow.parameters import Label, Switch
from pharmaflow.quantities import show_time
from pharmaflow.scenarios.simulator.simulator import Simulator

SHORTEST_NAP = 0.02


class EmulatedPlant:
    """Gives the samples of each step. A logged input is bad where its log is, and a result comes after its delay."""

    def __init__(self, case: ValidatedCase) -> None:
        self.setup, self.simulator = read_setup(case), Simulator(case, trends=False)
        self._scenario, self._noise = case.scenario, np.random.default_rng(0)
        correction = case.verb_table("correction")
        self._delays = {tag: errors.delay for tag, errors in correction.instruments.items()} if correction else {}
        self._in_laboratory = {tag: deque[tuple[float, Sample]]() for tag in self.setup.measured}
        self._next_due = dict.fromkeys(self.setup.measured, 0.0)
        self.origin = 0.0
        """The stamp of 0 s."""

    def _read_input(self, path: str, channel: Channel) -> Value:
        scenario, now = self._scenario, self.simulator.time
        if now < scenario.duration and within_periods(scenario.outages.get(path, NO_PERIODS), np.array(now)):
            return None
        if isinstance(channel.kind, Label):
            earlier = [label for at, label in scenario.labels.get(path, ()) if at <= now + TICK]
            return earlier[-1] if earlier else scenario.plant.leaves[path].value
        if scenario.plant.leaves[path].value is None and path not in scenario.drivers:
            return None
        value = self.simulator.value(path)
        if isinstance(channel.kind, Switch):
            return channel.kind.words[round(value)] if channel.kind.words else bool(value)
        return channel.from_si(value)

    def _sample(self, name: str, value: Value) -> Sample:
        is_bad = value is None or (isinstance(value, float) and math.isnan(value))
        return Sample(
            name, self.origin + self.simulator.time, None if is_bad else value, "BadSensorFailure" if is_bad else ""
        )

    def samples(self) -> list[Sample]:
        """Return what the plant reports at the time reached."""
        now = self.simulator.time
        samples = [self._sample(path, self._read_input(path, own)) for path, own in self.setup.inputs.items()]
        for tag, channel in self.setup.measured.items():
            waiting = self._in_laboratory[tag]
            if now + TICK >= self._next_due[tag]:
                value = self.simulator.value(tag) + (channel.sd or 0.0) * float(self._noise.standard_normal())
                waiting.append((now + self._delays.get(tag, 0.0), self._sample(tag, channel.from_si(value))))
                self._next_due[tag] += self.setup.table.measured[tag].period or 0.0
            while waiting and waiting[0][0] <= now + TICK:
                samples.append(waiting.popleft()[1])
        return samples

    def first_samples(self) -> list[Sample]:
        """Start the plant's clock now. A measured node is bad until its first result."""
        self.origin = float(math.floor(time.time()))
        samples = self.samples()
        awaited = self.setup.measured.keys() - {sample.name for sample in samples}
        return [*samples, *(Sample(tag, self.origin - 1, None, "BadWaitingForInitialData") for tag in awaited)]


async def _emulate(case: ValidatedCase, speed: float, say: Callable[[str], None]) -> None:
    plant, step, switches = EmulatedPlant(case), case.scenario.step, dict[str, object]()

    def on_write(name: str, value: object) -> None:
        if name != HEARTBEAT and isinstance(value, bool) and switches.get(name) != value:
            say(f"{show_time(plant.simulator.time)}: a client set {name} to {str(value).lower()}.")
        switches[name] = value

    async with serve(plant.setup, case.origin.folder, plant.first_samples, on_write) as server:
        say(f"Serving at {plant.setup.table.url}. The plant starts when a client connects; Ctrl-C stops it.")
        await server.is_watched.wait()
        say(f"0 s: the plant runs, at {speed:g} times real time.")
        began = time.monotonic()
        while True:
            early = began + (plant.simulator.time + step) / speed - time.monotonic()
            await asyncio.sleep(max(early, SHORTEST_NAP) if early > 0 else 0)
            plant.simulator.step(step, {})
            for sample in plant.samples():
                await server.publish(sample)


def emulate(case: ValidatedCase, speed: float, say: Callable[[str], None], stop: threading.Event | None) -> None:
    """Serve a case until Ctrl-C or `stop`. Like a plant, it runs on when the case's duration is over."""
    if not 1 <= speed <= FASTEST:
        raise InputError(f"must be from 1 to {FASTEST:g}, but is {speed:g}", where="--speed")
    with errors_in_source(case.origin.name):
        run_until_stopped(lambda: _emulate(case, speed, say), stop)
