"""What is written to the plant, and when."""

import time
from collections.abc import Awaitable, Callable, Mapping
from typing import Any, TypeAlias

from pharmaflow.case.tables.live import HEARTBEAT, Channel
from pharmaflow.parameters import Switch

Write: TypeAlias = Callable[[Mapping[str, float | None]], Awaitable[dict[str, str]]]
"""Writes values by name, and returns the status of each that was refused."""
BEAT = 1.0
BEATS = 100
"""The heartbeat counts from 0 to 99, which fits any type of number. A Boolean node toggles."""


class Writer:
    """A current decision goes out with the heartbeat. Otherwise gates are told to reject, and the heartbeat stops."""

    def __init__(self, channels: Mapping[str, Channel], note: Callable[..., None]) -> None:
        self._channels = {name: channel for name, channel in channels.items() if name != HEARTBEAT}
        self._has_heartbeat, self._note = HEARTBEAT in channels, note
        self._beat, self._beaten = 0, 0.0
        self._sent: dict[str, float | None] | None = None
        self._noted: object = None
        self.refused: dict[str, str] = {}

    def forget(self) -> None:
        """Take note that the link was cut, so that nothing is known of what the nodes hold."""
        self._sent = self._noted = None

    def _values(self, decided: Mapping[str, Any] | None) -> dict[str, float | None]:
        values: dict[str, float | None] = {}
        for tag, channel in self._channels.items():
            if isinstance(channel.kind, Switch):
                values[tag] = decided is None or bool(decided["rejecting"][tag.partition(".")[0]])
            else:
                value = decided and decided["values"].get(tag)
                values[tag] = channel.from_si(value) if isinstance(value, float) else None
        return values

    async def send(self, write: Write, decided: Mapping[str, Any] | None) -> None:
        """Write a step's decisions or, for None, the safe values. Unchanged ones are repeated at each beat."""
        values, is_due = self._values(decided), time.monotonic() - self._beaten >= BEAT
        if not (self._channels or self._has_heartbeat) or (values == self._sent and not is_due):
            return
        gates = {tag: value for tag, value in values.items() if isinstance(value, bool)}
        if (gates, decided is None) != self._noted:
            self._noted = gates, decided is None
            self._note("write", values=gates, current=decided is not None)
        refused = await write(values) if values else {}
        if is_due and decided is not None and self._has_heartbeat and not refused:
            self._beat = (self._beat + 1) % BEATS
            refused = await write({HEARTBEAT: self._beat})
        self._sent, self._beaten = values, time.monotonic() if is_due else self._beaten
        for name in refused.keys() - self.refused.keys():
            self._note("event", f"The server refuses the write of {name} ({refused[name]}), so the heartbeat stops.")
        self.refused = refused if is_due else self.refused | refused
