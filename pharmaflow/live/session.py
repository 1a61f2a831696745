"""The loop of `pharmaflow live`: connect, catch up, follow, and connect again."""

import asyncio
import math
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from pharmaflow.errors import InputError
from pharmaflow.live.clock import PlantClock
from pharmaflow.live.follower import Follower
from pharmaflow.live.intake import Intake, find_origin
from pharmaflow.live.journal import Journal
from pharmaflow.live.model import LiveModel
from pharmaflow.live.opcua.link import Delivery, Link, LinkLost, connect
from pharmaflow.live.opcua.security import Credentials
from pharmaflow.live.writer import Writer
from pharmaflow.quantities import show_time

STALE_AFTER = 3.0
"""A decision is current while it takes in all that the server had this many real seconds ago."""
RETRY = 0.5
TURN = 0.05
"""While it catches up, the loop attends to the link and the dashboard this often."""


class Session:
    """`say` is told what happens, a sentence at a time."""

    def __init__(
        self, model: LiveModel, journal: Journal, credentials: Credentials | None, say: Callable[[str], None]
    ) -> None:
        self.model, self.journal, self._credentials, self._say = model, journal, credentials, say
        self.follower = Follower.resume(model, journal)
        self.writer = Writer(model.setup.written, self.note)
        self.trouble = "Connecting to the server."
        """What is wrong with the link, if anything."""
        self._current_as_of, self._has_connected = -math.inf, False
        self._announced: dict[str, Any] = {}
        self._clock = self._resume_clock(self.follower) if self.follower else None

    def _resume_clock(self, follower: Follower) -> PlantClock:
        record = self.journal.latest("step") or self.journal.last
        since = max((datetime.now(UTC) - datetime.fromisoformat(record.written)).total_seconds(), 0.0)
        # `wait` is left out of what the last step implies, which makes the clock slow rather than fast.
        stamps = [follower.recent[path][-1].stamp for path in follower.inputs if follower.recent[path]]
        return PlantClock(max(follower.timeline.origin + follower.time, *stamps, 0.0), time.monotonic() - since)

    @property
    def is_current(self) -> bool:
        is_recent = time.monotonic() - self._current_as_of <= STALE_AFTER
        return is_recent and bool(self.follower and self.follower.decided)

    def note(self, kind: str, text: str = "", **content: object) -> None:
        """Put something on record at once, and say it if it has words."""
        now = self.follower.time if self.follower else 0.0
        if self.follower:
            self.journal.add(now, kind, {"text": text, **content} if text else content)
            self.journal.commit()
        if text:
            self._say(f"{show_time(now)}: {text}")

    async def run(self) -> None:
        """Follow the plant to the end of the run. Only at the first connection is a refusal the end of it."""
        table, began = self.model.setup.table, time.monotonic()
        while not (self.follower and self.follower.is_finished):
            try:
                async with connect(self.model.setup, self._credentials) as link:
                    await self._follow(link)
            except LinkLost as error:
                if not self.follower and time.monotonic() - began > table.timeout:
                    cause = f"cannot connect to {table.url}: {error}; `pharmaflow emulate` stands in for a plant"
                    raise InputError(cause, where="live.url") from None
                await self._wait_to_retry(f"No link to the server: {error}.")
            except InputError as error:
                # A server that is starting up may not have its nodes yet.
                if not (self._has_connected and self.trouble):
                    raise
                await self._wait_to_retry(f"The server is refused: {'; '.join(str(error).splitlines())}.")

    def close(self) -> None:
        if self.follower:
            self.follower.save_state()
            self.note("event", "The run is complete." if self.follower.is_finished else "Stopped.")

    async def _wait_to_retry(self, trouble: str) -> None:
        if self.follower and trouble != self.trouble:
            self.note("event", trouble)
        self.trouble, self._current_as_of = trouble, -math.inf
        await asyncio.sleep(RETRY)

    async def _follow(self, link: Link) -> None:
        self.writer.forget()
        await self.writer.send(link.write, None)
        deliveries = [] if self.follower else await self._join(link)
        follower, clock, (started, _) = self.follower, self._clock, await link.server_times()
        assert follower and clock
        clock.forget()
        earlier = self.journal.latest("link")
        restarted = earlier is not None and earlier.content["server_started"] != started
        intake = Intake(link, follower, clock, self.note, restarted=restarted)
        self._has_connected, self.trouble, is_noted = True, "", False
        try:
            while not follower.is_finished:
                deliveries = deliveries or await link.receive()
                await intake.take(deliveries)
                # The link goes on record only once its back-fill has, or a restart could be forgotten in between.
                if not (is_noted or deliveries[-1].is_partial):
                    words = [f"Connected to {self.model.setup.table.url}.", *link.warnings]
                    self.note("link", " ".join(words), server_started=started)
                    is_noted = True
                deliveries = []
                await self._catch_up(link, follower, clock)
        finally:
            self._current_as_of = -math.inf
            with suppress(Exception):
                await asyncio.wait_for(self.writer.send(link.write, None), 1.0)

    async def _join(self, link: Link) -> list[Delivery]:
        origin, deliveries = await find_origin(link, self.model.setup, self.model.case.scenario.step)
        samples = [sample for delivery in deliveries for sample in delivery.samples]
        self.follower = Follower.join(self.model, self.journal, origin, samples)
        self._clock = PlantClock(origin, deliveries[0].received)
        return deliveries

    async def _catch_up(self, link: Link, follower: Follower, clock: PlantClock) -> None:
        """Step as far as the samples are complete, and only then write what was decided."""
        as_of, stamp = clock.settled() or (-math.inf, follower.timeline.origin)
        turn = time.monotonic()
        while follower.can_step(stamp - self.model.setup.table.wait):
            follower.step()
            self._announce(follower)
            if time.monotonic() - turn > TURN:
                self.journal.commit()
                if not self.is_current:
                    await self.writer.send(link.write, None)
                await asyncio.sleep(0)
                turn = time.monotonic()
        self.journal.commit()
        self._current_as_of = as_of
        await self.writer.send(link.write, follower.decided if self.is_current and not follower.is_finished else None)

    def _announce(self, follower: Follower) -> None:
        """Say when a gate changes its mind, an input goes bad or the alarm is raised."""
        for gate, causes in follower.decided["rejecting"].items():
            if self._announced.get(gate) != causes:
                decision = f"rejects: {', '.join(causes)}" if causes else "accepts"
                self._say(f"{show_time(follower.time)}: {gate} {decision}.")
            self._announced[gate] = causes
        for path, track in follower.inputs.items():
            if self._announced.get(path, False) != (is_bad := track.value is None):
                reason = track.reason(follower.tick) or track.doubt[1]
                self.note("event", f"{path} is bad: {reason}." if is_bad else f"{path} is good again.")
            self._announced[path] = is_bad
        if self._announced.get("", False) != (alarm := follower.decided.get("alarm", False)):
            parted = "ALARM: the corrected and plain predictions have parted. Check the feeders and the probe."
            self.note("event", parted if alarm else "The corrected and plain predictions agree again.")
        self._announced[""] = alarm
