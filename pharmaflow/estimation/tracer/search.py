"""Least-squares fits of tracer curves, with no starting values from the user."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from pharmaflow.estimation.optimiser.gauss_newton import Minimum, descend, sum_of_squares
from pharmaflow.estimation.tracer.curves import TracerCurve
from pharmaflow.estimation.tracer.models import Guess, ModelFamily, select_families
from pharmaflow.estimation.tracer.response import ResponseModel
from pharmaflow.rtd.base import RTD, Array

_SEARCH_SAMPLES, _POLISH_SAMPLES = 400, 6000
# Residuals below this share of the signal's height are rounding, and must not decide between models.
_EXACT = 1e-6


@dataclass(frozen=True, eq=False)
class ModelFit:
    """One family's best fit to all the replicates together."""

    family: ModelFamily
    x: Array
    search: "ModelSearch"
    converged: bool

    @cached_property
    def rtd(self) -> RTD:
        return self.family.at(self.x, self.search.span).rtd

    @property
    def table(self) -> dict[str, Any]:
        return self.family.at(self.x, self.search.span).table

    @cached_property
    def residuals(self) -> list[Array]:
        return [response.residuals(self.rtd) for response in self.search.responses]

    @property
    def sum_of_squares(self) -> float:
        return float(sum(residuals @ residuals for residuals in self.residuals))

    @property
    def parameters(self) -> int:
        return self.search.parameters(self.family)

    @property
    def r2(self) -> float:
        total = sum(
            len(response.values) * np.var(response.values / response.curve.height) for response in self.search.responses
        )
        return float(1 - self.sum_of_squares / total)

    @property
    def aicc(self) -> float:
        """Akaike's information criterion, corrected for a small sample."""
        n, k = self.search.samples, self.parameters
        return n * math.log(max(self.sum_of_squares / n, _EXACT**2)) + 2 * k + 2 * k * (k + 1) / (n - k - 1)


class ModelSearch:
    """Fits to a set of replicates, which share a distribution but each have their own size and baseline."""

    def __init__(self, curves: Sequence[TracerCurve], drift: bool) -> None:
        self.curves, self.drift = curves, drift
        self.span = float(max(curve.time[-1] - (curve.inlet.time[0] if curve.inlet else 0) for curve in curves))
        self.responses = [ResponseModel(curve, drift) for curve in curves]
        self._coarse = [ResponseModel(curve, drift, _SEARCH_SAMPLES) for curve in curves]
        self._fine = [ResponseModel(curve, drift, _POLISH_SAMPLES) for curve in curves]
        self.samples = sum(len(response.time) for response in self.responses)

    def parameters(self, family: ModelFamily) -> int:
        return family.bounds.shape[1] + len(self.curves) * (2 + self.drift)

    def can_fit(self, family: ModelFamily) -> bool:
        return self.samples >= self.parameters(family) + 2

    def residuals(self, x: Array, family: ModelFamily, responses: Sequence[ResponseModel]) -> Array:
        rtd = family.at(x, self.span).rtd
        return np.concatenate([response.residuals(rtd) for response in responses])

    def fit(self, family: ModelFamily) -> ModelFit:
        """The best fit from several starts, taken from the samples and from the best fit of tanks."""
        tanks = self._tanks_guess
        delays = [tanks.delay, *self._onsets, *(share * max(tanks.mean - tanks.sd, 0) for share in (0.3, 0.7))]
        guesses = [
            Guess(max(mean, delay + sd / 2), sd, delay)
            for mean, sd, _ in (tanks, self._sample_guess)
            for delay in (delays if family.delayed or family.model == "laminar" else [0.0])
        ]
        fits = [self.refit(family, self._best_start(family, guesses, 8 if family.model == "parallel" else 3))]
        if family.delayed and self._jump_time is not None:
            # No descent can move the delay across a sample at which E jumps, so it is also put there directly.
            guess = Guess(self._jump_time + self._sample_guess.sd * 3, self._sample_guess.sd * 3.3, self._jump_time)
            fits.append(self.refit(family, np.append(fits[0].x[:-1], self._jump_time / self.span)))
            fits.append(self.refit(family, family.starts(guess, self.span)[0]))
        return min(fits, key=lambda fit: fit.sum_of_squares)

    def refit(self, family: ModelFamily, x: Array) -> ModelFit:
        """The nearest optimum to `x`."""
        minimum = self._descend(family, x, self._fine, 1e-5, 100)
        return ModelFit(family, minimum.values, self, minimum.converged)

    def _descend(
        self, family: ModelFamily, start: Array, responses: Sequence[ResponseModel], tolerance: float, iterations: int
    ) -> Minimum:
        def scales(x: Array) -> Array:
            # The delay moves in units of the spread that follows it.
            return np.append(np.ones(len(x) - 1), min(math.exp(x[0]), 1.0) if family.delayed else 1.0)

        low, high = family.bounds
        objective = sum_of_squares(lambda x: self.residuals(x, family, responses), (low, high), scales, _EXACT / 100)
        with np.errstate(divide="ignore", invalid="ignore"):
            minimum = descend(replace(objective, tolerance=tolerance, iterations=iterations), start)
        return minimum or Minimum(start, math.inf, False, "the model has no value there", 0)

    def _best_start(self, family: ModelFamily, guesses: Sequence[Guess], tries: int) -> Array:
        starts = np.unique([x for guess in guesses for x in family.starts(guess, self.span)], axis=0)
        costs = [np.sum(self.residuals(x, family, self._coarse) ** 2) for x in starts]
        results = [self._descend(family, starts[index], self._coarse, 2e-3, 20) for index in np.argsort(costs)[:tries]]
        return min(results, key=lambda result: result.objective).values

    @cached_property
    def _tanks_guess(self) -> Guess:
        """Tanks with a delay, from a scan of every time scale that the test could show."""
        family, sample_guess = select_families("tanks")[1], self._sample_guess
        spreads = self.span * np.geomspace(3e-3, 2, 10)
        guesses = [
            Guess(delay + spread, spread / math.sqrt(n), delay)
            for delay, spread, n in product({0.0, *self._onsets}, spreads, (0.7, 1.05, 2, 5, 20))
        ]
        guesses += [
            sample_guess._replace(delay=max(sample_guess.mean - widths * sample_guess.sd, 0.0))
            for widths in (1.5, 3, 6)
        ]
        rtd = family.at(self._best_start(family, guesses, 5), self.span).rtd
        return Guess(rtd.mean, rtd.sd, rtd.delay)

    @cached_property
    def _sample_guess(self) -> Guess:
        """The centre and the width of the first curve's response, less those of its inlet."""
        curve = self.curves[0]
        centre, width = _centre_and_width(curve, curve.rise)
        centre = max(centre - self.responses[0].entry, width / 10)
        return Guess(centre, width, 0.0)

    @cached_property
    def _jump_time(self) -> float | None:
        """The time between two samples at which a pulse response makes most of its rise, if it does so at once."""
        curve = self.curves[0]
        rises = np.diff(curve.values) * curve.direction * (curve.time[1:] > 0)
        at = int(np.argmax(rises))
        if curve.inlet or not curve.pulse or rises[at] < 0.6 * np.ptp(curve.values):
            return None
        return float(max(curve.time[at], 0) + curve.time[at + 1]) / 2

    @cached_property
    def _onsets(self) -> list[float]:
        """Times between samples at which the response may begin."""
        curve = self.curves[0]
        after = curve.time > 0
        times, rise = np.append(0.0, curve.time[after]), curve.rise[after]
        firsts = {int(np.argmax(rise > share * rise.max())) for share in (0.03, 0.15, 0.5)}
        return [
            max(float(times[first] + times[first + 1]) / 2 - self.responses[0].entry, 0.0) for first in sorted(firsts)
        ]


def _centre_and_width(curve: TracerCurve, rise: Array) -> tuple[float, float]:
    after = curve.time >= 0
    time, rise = curve.time[after], rise[after]
    widths = np.gradient(time)
    if curve.pulse:
        high = rise >= rise.max() - 0.6 * abs(rise.max())
        return float(np.median(time[high])), float(max(widths[high].sum(), widths[widths > 0].min()) / 2.7)
    middle = (rise > 0.16) & (rise < 0.84)
    return float(time[0] + widths[rise < 0.5].sum()), float(max(widths[middle].sum(), widths[widths > 0].min()) / 2)
