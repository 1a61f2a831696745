"""The plant's time, as its source stamps tell it."""

from collections import deque

SETTLING = 0.2
"""The real seconds for which a time is left open, since a fast server's tags reach it one after another."""
LONGEST_LEAP, FASTEST = 60.0, 1000.0
"""A stamp is believed if it is ahead by no more than this many seconds, plus this multiple of the real time passed."""


class PlantClock:
    """It follows the newest stamp, and between stamps runs in real time for as long as the server answers.

    `real` always stands for a reading of `time.monotonic`.
    """

    def __init__(self, stamp: float, real: float) -> None:
        self._newest = self._stamp = stamp
        self._real = real
        self._readings: deque[tuple[float, float]] = deque()

    def at(self, real: float) -> float:
        return self._stamp + max(real - self._real, 0.0)

    def believes(self, stamp: float, real: float) -> bool:
        return stamp <= self._stamp + LONGEST_LEAP + FASTEST * max(real - self._real, 0.0)

    def observe(self, stamp: float, real: float, *, fresh: bool) -> None:
        """Take note of a stamp. Only a `fresh` one, of an input that has just changed, can set the clock back."""
        if stamp > (self._newest if fresh else self.at(real)):
            self._stamp, self._real = stamp, real
        if fresh:
            self._newest = max(self._newest, stamp)

    def confirm(self, real: float) -> None:
        """Take note that all that the server had by this moment has arrived."""
        self._readings.append((real, self.at(real)))

    def forget(self) -> None:
        """Take note that the link was cut, so that nothing is confirmed."""
        self._readings.clear()

    def settled(self) -> tuple[float, float] | None:
        """Return the latest moment that has had time to settle, in real time and in the plant's."""
        readings = self._readings
        while len(readings) > 1 and readings[1][0] <= readings[-1][0] - SETTLING:
            readings.popleft()
        if not readings or readings[0][0] > readings[-1][0] - SETTLING:
            return None
        return readings[0][0], min(readings[0][1], readings[-1][1])
