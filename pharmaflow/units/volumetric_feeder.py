"""The volumetric feeder. Its disturbances and its hopper are in `FeederBase` (balances/feeder_base.py)."""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Annotated, ClassVar

import numpy as np

from pharmaflow.errors import Problem
from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.dimensions import mismatch
from pharmaflow.flowsheet.functions import clipped, maximum
from pharmaflow.flowsheet.lookup import Points, along
from pharmaflow.flowsheet.model.builder import UnitBuilder
from pharmaflow.flowsheet.signals import Signal
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Reading, Review
from pharmaflow.parameters import Measure, Parameters
from pharmaflow.quantities import Quantity, show, show_time
from pharmaflow.units.balances.feeder_base import FeederBase

MOST_POINTS = 200


class Profile(Parameters):
    """Measured points, joined by straight lines. No drive gives no flow, and past the last the rate is level."""

    drive: tuple[Annotated[Quantity, Measure(None, least=0, constant=True)], ...]
    """The settings, rising: a share of the full current, a speed, a voltage."""
    rate: tuple[Annotated[Quantity, Measure("kg/h", least=0, constant=True)], ...]
    """The mass flow at each. A first rate of zero marks the end of a dead band."""

    def check_parameters(self) -> Iterator[Problem]:
        if len(self.drive) != len(self.rate):
            yield Problem("rate", f"has {len(self.rate)} values, but drive has {len(self.drive)}")
        elif not 2 <= len(self.drive) <= MOST_POINTS:
            yield Problem("drive", f"needs from 2 to {MOST_POINTS} points")
        elif len({drive.dimension for drive in self.drive}) > 1:
            yield Problem("drive", "mixes units of different dimensions")
        elif any(low >= high for low, high in pairwise(self.drive)):
            yield Problem("drive", "must rise from each point to the next")
        elif max(self.rate) <= self.points[0][1]:
            yield Problem("rate", "never rises with the drive")

    @property
    def points(self) -> Points:
        measured = list(zip(map(float, self.drive), map(float, self.rate), strict=True))
        return measured if measured[0][0] == 0 else [(0.0, 0.0), *measured]

    @property
    def inverse(self) -> Points:
        """The drive against the rate, from the end of the dead band to the start of the plateau."""
        drives, rates = np.array(self.points).T
        rates = np.maximum.accumulate(rates)
        used = slice(np.flatnonzero(rates == rates[0])[-1], np.argmax(rates) + 1)
        # A level stretch between them becomes a very steep one.
        rising = rates[used] + 1e-12 * rates[-1] * np.arange(len(rates[used]))
        return list(zip(rising.tolist(), drives[used].tolist(), strict=True))

    def slope(self, drive: float) -> float:
        """The rate's slope on the piece that holds `drive`; at a point, on the piece above it."""
        pieces = pairwise(self.points)
        return next(((y1 - y0) / (x1 - x0) for (x0, y0), (x1, y1) in pieces if x0 <= drive < x1), 0.0)


class VolumetricFeeder(FeederBase):
    """A feeder with no scale, whose rate follows from its drive by a measured profile (Gyürkés 2023, Fig. 5).

        outflow = profile(drive)·(1 + calibration_error)·max(1 + noise + sines + refill, 0)

    >>> import pharmaflow as pf
    >>> profile = {"drive": ["20 %", "60 %", "70 %"], "rate": ["0 kg/h", "0.10 kg/h", "0.11 kg/h"]}
    >>> feeder = pf.VolumetricFeeder(component="api", drive="40 %", profile=profile)
    """

    type_name = "volumetric-feeder"
    readings: ClassVar[Mapping[str, Reading]] = {
        "rate": Reading("kg/h", "The mass flow that the profile gives, before any upset", least=0)
    }

    drive: Annotated[Quantity, Measure(None, least=0)]
    """The setting, in the unit of the profile's."""
    profile: Profile
    """The rate against the drive."""

    def rate_setting(self, t: float) -> Expr:
        points = [(drive[t], rate[t]) for drive, rate in zip(self.profile.drive, self.profile.rate, strict=True)]
        # A first point at no drive needs no line from the origin, and must not divide by zero.
        first_drive, first_rate = points[0]
        shortfall = clipped((first_drive - self.drive[t]) / maximum(first_drive, 1e-30), 0.0, 1.0)
        return along(points, self.drive[t]) - first_rate * shortfall

    def build(self, block: PyomoBlock, sheet: UnitBuilder) -> None:
        super().build(block, sheet)
        sheet.report("rate", self.rate_setting)

    def check_parameters(self) -> Iterator[Problem]:
        yield from super().check_parameters()
        yield from mismatch("drive", self.drive, self.profile.drive[0].unit, "the profile")

    def rate_signal(self, context: UnitContext) -> Signal | None:
        if not (drive := context.scenario.inputs.get(f"{context.name}.drive")):
            return None
        drives, rates = np.array(self.profile.points).T
        return Signal.steps(self.feed_rate(), drive.times, np.interp(drive.values, drives, rates))

    def feed_rate(self) -> float:
        return float(along(self.profile.points, float(self.drive)))

    def review(self, trajectory: Trajectory, context: UnitContext) -> Review:
        drive, first, last = trajectory[f"{context.name}.drive"], self.profile.drive[0], self.profile.drive[-1]
        above = drive > last * (1 + 1e-6)
        # Below a measured dead band, and at no drive, the rate is known to be zero.
        below = (drive < first * (1 - 1e-6)) & (drive > 0) & (self.profile.rate[0] > 0)
        beyond = above | below
        if not beyond.any():
            return Review()
        return Review(
            warnings=(
                f"{context.name}: its drive leaves the measured profile, {show(first, first.unit)} to "
                f"{show(last, last.unit)}, first at {show_time(trajectory.time[np.argmax(beyond)])}.",
            )
        )
