"""What a diverter decided over a run, and what that comes to."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pharmaflow.flowsheet.periods import integrate_over, intersect_periods, merge_periods
from pharmaflow.flowsheet.signals import Array, Signal, snap
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Metric
from pharmaflow.scenarios.diversion.arrivals import Arrivals, Tally
from pharmaflow.scenarios.diversion.gate import Gate
from pharmaflow.scenarios.diversion.gate_inputs import GateInputs

NORMAL_QUANTILES = ndtri((np.arange(24) + 0.5) / 24)
"""Equally likely values of a standard normal error, over which a tally is averaged to smooth it."""
UnknownPeriods = Mapping[str, Array]
"""The periods in which the material at a gate is unknown, by the logged input at fault."""


class Diversion(NamedTuple):
    """One period of rejection."""

    gate: str
    start: float
    end: float
    cause: str
    mass: float
    tablets: float | None
    lowest: float
    highest: float
    """`lowest` and `highest` are the extremes of the predicted potency."""


@dataclass(frozen=True, eq=False)
class Decision:
    """All that one diverter did."""

    name: str
    arrivals: Arrivals
    gate: Gate
    causes: Mapping[str, Array]
    periods: Array
    unknown: UnknownPeriods
    tablet_mass: Array | None

    @cached_property
    def tally(self) -> Tally:
        return self.arrivals.tally(self.periods)

    def _periods_for(self, arrivals: Arrivals) -> Array:
        gate = self.gate.with_same_unknown()
        gate.update(arrivals)
        return merge_periods(*gate.causes(gate.time).values())

    def _smoothed_tally(self, arrivals: Arrivals, width: float) -> Tally:
        """Return the expected tally if both limits were off by a normal error of sd `width`, a fraction of the target.

        It changes smoothly with the limits and the potency, and tends to the exact tally as `width` tends to zero.
        """
        unit, own = arrivals.unit, self.arrivals

        def periods(shift: float) -> Array:
            return self._periods_for(replace(own, lower=own.lower + shift, upper=own.upper - shift))

        if unit.hysteresis or unit.margin_before or unit.margin_after or unit.fixed_delay:
            tallies = [arrivals.tally(periods(shift)) for shift in width * NORMAL_QUANTILES]
            return Tally(*np.mean(tallies, axis=0).tolist())
        return arrivals.expected_tally(width, periods(-np.inf))

    def metrics(self, width: float = 0.0) -> dict[str, Metric]:
        """Return the metrics by their full names. A `width` smooths the masses and counts, for an optimiser."""

        def tally(arrivals: Arrivals) -> Tally:
            return self._smoothed_tally(arrivals, width) if width else arrivals.tally(self.periods)

        arrivals, tablet_mass = self.arrivals, self.tablet_mass
        masses = tally(arrivals) if width else self.tally
        metrics = {key: Metric(mass, "kg") for key, mass in masses._asdict().items()}
        unknown_masses = integrate_over(arrivals.time, arrivals.flow, merge_periods(*self.unknown.values()))
        metrics["unknown"] = Metric(float(unknown_masses.sum()), "kg")
        metrics["lower_limit"] = Metric(float(arrivals.lower[0]), "%")
        metrics["upper_limit"] = Metric(float(arrivals.upper[0]), "%")
        if tablet_mass is not None:
            counts = (
                tally(replace(arrivals, flow=arrivals.flow / tablet_mass))
                if np.ptp(tablet_mass)
                else np.divide(masses, tablet_mass[0])
            )
            metrics |= {
                f"tablets_{key}": Metric(float(count), "") for key, count in zip(Tally._fields, counts, strict=True)
            }
        return {f"{self.name}.{key}": metric for key, metric in metrics.items()}

    def means(self) -> dict[str, float]:
        """Return the mean of each tag that jumps when the gate switches, which it does between the solved points."""
        tally, duration = self.tally, np.ptp(self.arrivals.time)
        totals = {
            "accept.flow": tally.accepted,
            "reject.flow": tally.rejected,
            "rejecting": np.diff(self.periods).sum(),
        }
        return {f"{self.name}.{key}": float(total / duration) for key, total in totals.items()}

    def diversions(self) -> list[Diversion]:
        """Return each period of rejection, with its causes and what was rejected in it."""
        arrivals, periods, causes = self.arrivals, self.periods, name_causes(self.causes, self.periods)
        masses = integrate_over(arrivals.time, arrivals.flow, periods).tolist()
        tablets = (
            None
            if self.tablet_mass is None
            else integrate_over(arrivals.time, arrivals.flow / self.tablet_mass, periods)
        )
        diversions = []
        for index, (first, last) in enumerate(np.searchsorted(arrivals.time, periods)):
            start, end = periods[index]
            count = None if tablets is None else tablets[index]
            potency = arrivals.potency[first : max(last, first + 1)]
            lowest, highest = np.fmin.reduce(potency), np.fmax.reduce(potency)
            diversions.append(Diversion(self.name, start, end, causes[index], masses[index], count, lowest, highest))
        return diversions

    def schedule(self) -> Signal:
        """Return a signal that is 1 while the gate rejects. The plant starts as though it had been accepting."""
        edges = snap(self.periods).ravel()
        edges = edges[edges < self.arrivals.time[-1]]
        return Signal(0.0, edges, 1.0 - np.arange(len(edges)) % 2)


def name_causes(causes: Mapping[str, Array], periods: Array) -> list[str]:
    """Name the causes of each period of rejection, in the order in which they arose."""
    by_period: list[list[str]] = [[] for _ in periods]
    for start, end, cause in sorted(
        (start, end, cause) for cause, own in causes.items() for start, end in own.tolist()
    ):
        for names in by_period[periods[:, 1].searchsorted(start, side="right") : periods[:, 0].searchsorted(end)]:
            names.append(cause)
    # A gate that acts ahead of time on a recycle may prevent what it foresaw.
    return [", ".join(dict.fromkeys(names)) or "forecast" for names in by_period]


def conclude(
    inputs: GateInputs,
    arrivals: Arrivals,
    trajectory: Trajectory,
    applied: Array | None = None,
    *,
    ongoing: bool = False,
) -> Decision:
    """Return a gate's decisions over a trajectory that it has seen.

    `applied` gives the periods in which it did reject, where the plant was solved with those. An `ongoing` run does not
    end with the trajectory.
    """
    gate, span = inputs.gate, trajectory.time[[0, -1]][None]
    end = None if ongoing else gate.time
    causes = _within(gate.causes(end), span)
    periods = merge_periods(*causes.values()) if applied is None else intersect_periods(merge_periods(applied), span)
    tablet_mass = trajectory[inputs.tablet_mass_tag] if inputs.tablet_mass_tag else None
    return Decision(inputs.name, arrivals, gate, causes, periods, _within(gate.unknown(end), span), tablet_mass)


def _within(periods: Mapping[str, Array], span: Array) -> dict[str, Array]:
    return {key: inside for key, own in periods.items() if len(inside := intersect_periods(own, span))}


def decide(inputs: GateInputs, trajectory: Trajectory, rejected: Mapping[str, Array]) -> Decision:
    """Show a new gate a whole run as one stretch. `rejected` gives the decisions of the gates before it."""
    return conclude(inputs, inputs.update(trajectory, trajectory.scenario.outages, rejected), trajectory)


def decide_again(earlier: Decision, trajectory: Trajectory) -> Decision:
    """Decide for other settings of the gate or nearly the same trajectory, with the unknown material as it was."""
    inputs = GateInputs(trajectory.scenario, earlier.name, trajectory.route, known=earlier.gate)
    return decide(inputs, trajectory, {})
