"""From a server's messages to an unbroken run of samples: joining the plant, and back-filling after a loss."""

import time
from collections.abc import Callable, Sequence

from pharmaflow.case.tables.live import LiveSetup
from pharmaflow.errors import InputError
from pharmaflow.live.backfill import MISSING, fill_gap
from pharmaflow.live.clock import LONGEST_LEAP, PlantClock
from pharmaflow.live.follower import Follower
from pharmaflow.live.opcua.link import Delivery, Link, LinkLost
from pharmaflow.live.samples import Sample
from pharmaflow.quantities import show_time

SHORTEST_JOIN = 3.0


async def find_origin(link: Link, setup: LiveSetup, step: float) -> tuple[float, list[Delivery]]:
    """Return the stamp of time zero, and the messages that it took to find it.

    A subscription starts with each node's last value, which may be days old, so only a change shows the plant's time.
    """
    deliveries, began, timeout = list[Delivery](), time.monotonic(), setup.table.timeout
    while True:
        deliveries += await link.receive()
        first, changes, waited = dict[str, Sample](), list[Sample](), time.monotonic() - began
        for sample in (sample for delivery in deliveries for sample in delivery.samples):
            if sample.name in setup.inputs and first.setdefault(sample.name, sample).stamp < sample.stamp:
                changes.append(sample)
        if silent := [path for path in setup.inputs if path not in first]:
            if waited > timeout:
                raise LinkLost(f"the server sends no value of {silent[0]}")
        elif changes or waited > min(max(SHORTEST_JOIN, 2.5 * step), timeout):
            break
    newest = max(first.values(), key=lambda sample: sample.stamp)
    if not changes:
        return max(newest.stamp, (await link.server_times())[1] - waited), deliveries
    if (ahead := newest.stamp - changes[-1].stamp) > LONGEST_LEAP:
        cause = f"its stamps are {show_time(ahead)} ahead of those of {changes[-1].name}; set the two clocks right"
        raise InputError(cause, where=setup.inputs[newest.name].where)
    earliest = min(sample.stamp for sample in changes)
    return newest.stamp if earliest - newest.stamp <= LONGEST_LEAP else earliest, deliveries


class Intake:
    """For one link. The server has `restarted` if it is not the process that the last link led to."""

    def __init__(
        self, link: Link, follower: Follower, clock: PlantClock, note: Callable[..., None], *, restarted: bool
    ) -> None:
        self._link, self._follower, self._clock, self._note, self._restarted = link, follower, clock, note, restarted

    async def take(self, deliveries: Sequence[Delivery]) -> None:
        """Give the follower what has come, with whatever was lost before it, and move the clock on."""
        for delivery in deliveries:
            samples, recovered = self._with_usable_stamps(delivery), list[Sample]()
            for name in sorted(delivery.after_loss):
                recovered += await self._recover(next(sample for sample in samples if sample.name == name))
            self._follower.receive([*recovered, *samples])
            self._report(recovered)
            for sample in samples:
                is_fresh = sample.name in self._follower.inputs and sample.name not in delivery.after_loss
                self._clock.observe(sample.stamp, delivery.received, fresh=is_fresh)
            if not delivery.is_partial:
                self._clock.confirm(delivery.asked)

    def _with_usable_stamps(self, delivery: Delivery) -> list[Sample]:
        """A sample with no stamp, or with one that cannot be believed, is bad and follows its node's last."""
        samples = []
        latest = {name: recent[-1].stamp for name, recent in self._follower.recent.items() if recent}
        for sample in delivery.samples:
            previous = latest.get(sample.name, self._follower.timeline.origin)
            if not self._clock.believes(sample.stamp, delivery.received):
                ahead = show_time(sample.stamp - self._clock.at(delivery.received))
                sample = sample._replace(stamp=previous, fault=f"its stamp is {ahead} ahead of the plant's time")
            samples.append(sample if sample.stamp else sample._replace(stamp=previous))
            latest[sample.name] = max(previous, sample.stamp) if sample.name in latest else samples[-1].stamp
        return samples

    async def _recover(self, current: Sample) -> list[Sample]:
        known = self._follower.recent[current.name]
        if not known or current.stamp <= known[-1].stamp:
            return []
        history = await self._link.history(current.name, known[-1].stamp, current.stamp)
        if current.name in self._follower.measured:
            return [sample for sample in history if known[-1].stamp < sample.stamp < current.stamp]
        return fill_gap(list(known), history, current, restarted=self._restarted)

    def _report(self, recovered: Sequence[Sample]) -> None:
        lacking = list(dict.fromkeys(sample.name for sample in recovered if sample.fault == MISSING))
        if count := sum(sample.fault != MISSING for sample in recovered):
            self._note("event", f"Back-filled {count} samples from the server's history.")
        if lacking:
            self._note("event", f"The history lacks samples of {', '.join(lacking)}, which are taken as bad.")
