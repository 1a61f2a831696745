"""What a fit minimises: a negative log-likelihood, with each unknown variance at its best value."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pharmaflow.errors import InputError, quoted
from pharmaflow.estimation.optimiser.ipopt import Slopes
from pharmaflow.estimation.plant.residuals import Block, Residuals
from pharmaflow.flowsheet.signals import Array
from pharmaflow.quantities import scale, show

TAILS = 4.0
"""The degrees of freedom of the robust loss, a Student's t: it loses about 8 % of efficiency on normal errors."""
FINEST = 1e-6
"""No scatter is taken as less than this share of a tag's level, which is as near as the solvers come."""
SPARE_SAMPLES = 3
"""With fewer beyond the parameters, a fit could pass through a tag's samples and so call them exact."""
ASSUMED_SCATTER = 0.05


@dataclass(eq=False)
class Group:
    """Samples that share a variance."""

    blocks: list[Block] = field(default_factory=list)
    sd: float | None = None
    """None if it is to be estimated."""

    @property
    def name(self) -> str:
        return ", ".join(dict.fromkeys(block.measurement.name for block in self.blocks))

    @property
    def unit(self) -> str:
        return self.blocks[0].measurement.unit

    @property
    def size(self) -> int:
        return sum(len(block.values) for block in self.blocks)

    @property
    def level(self) -> float:
        return math.sqrt(sum(block.values @ block.values for block in self.blocks) / self.size) or 1.0

    @cached_property
    def rows(self) -> NDArray[np.intp]:
        return np.concatenate([np.arange(block.rows.start, block.rows.stop) for block in self.blocks])

    @cached_property
    def floor(self) -> float:
        return FINEST * self.level


def _by_instrument(blocks: Sequence[Block]) -> list[Group]:
    groups: dict[tuple[str, float | None], Group] = {}
    for block in blocks:
        m = block.measurement
        groups.setdefault((m.name, m.sd), Group(sd=m.sd)).blocks.append(block)
    return list(groups.values())


def _for_least_squares(blocks: Sequence[Block]) -> list[Group]:
    lacking = [block.measurement for block in blocks if block.measurement.sd is None]
    if not lacking:
        return _by_instrument(blocks)
    if len(lacking) < len(blocks) or len({scale(m.unit).dimension for m in lacking}) > 1:
        raise InputError(
            f'"least-squares" weighs each tag by its sd, and {quoted(lacking[0].tag)} has none; '
            'give one in its table under measured, or use "likelihood"',
            where="estimate.loss",
        )
    return [Group(list(blocks))]


def _without_scant(groups: list[Group]) -> tuple[list[Group], list[str]]:
    """A tag with too few samples to show its own variance borrows one."""

    def is_scant(group: Group) -> bool:
        parameters = {column for block in group.blocks for column in block.experiment.columns}
        return group.sd is None and group.size < len(parameters) + SPARE_SAMPLES

    warnings = []
    for group in sorted(groups, key=lambda group: group.size) if len(groups) > 1 else ():
        if not is_scant(group):
            continue
        words = f"{group.name} has too few samples, {group.size}, to show its own scatter, which is taken as"
        alike = [g for g in groups if g is not group and g.blocks[0].measurement.tag == group.blocks[0].measurement.tag]
        if peer := max(alike, key=lambda g: g.size, default=None):
            warnings.append(f"{words} that of {peer.name}. Give its sd to weigh it properly.")
            peer.blocks += group.blocks
            groups.remove(group)
        else:
            group.sd = ASSUMED_SCATTER * group.level
            shown = show(group.sd, group.unit, 2, difference=True)
            warnings.append(f"{words} {shown}, a twentieth of its level. Give its sd to weigh it properly.")
    return groups, warnings


class Loss:
    def __init__(self, residuals: Residuals) -> None:
        kind, blocks = residuals.plan.table.loss, [block for block in residuals.blocks if block.used.any()]
        self.robust = kind == "robust"
        self.groups, self.warnings = (
            (_for_least_squares(blocks), []) if kind == "least-squares" else _without_scant(_by_instrument(blocks))
        )

    def weights(self, reduced: Array) -> Array:
        """How much each sample counts, from its residual over the scale."""
        return (TAILS + 1) / (TAILS + reduced**2) if self.robust else np.ones(len(reduced))

    def curvatures(self, reduced: Array) -> Array:
        """The second derivative of each sample's loss."""
        return (TAILS + 1) * (TAILS - reduced**2) / (TAILS + reduced**2) ** 2 if self.robust else np.ones(len(reduced))

    @property
    def information(self) -> float:
        """The mean of `curvatures`, if the errors have the distribution that the loss supposes."""
        return (TAILS + 1) / (TAILS + 3) if self.robust else 1.0

    def scale(self, group: Group, residuals: Array) -> float:
        """The stated sd, or else the most likely scale of the group's residuals."""
        if group.sd is not None:
            return group.sd
        squares = residuals[group.rows] ** 2
        variance = float(np.mean(squares)) + group.floor**2
        for _ in range(1000 if self.robust else 0):
            before = variance
            variance = float(np.mean(self.weights(np.sqrt(squares / variance)) * squares)) + group.floor**2
            if abs(variance / before - 1) < 1e-10:
                break
        return math.sqrt(variance)

    def value(self, residuals: Array) -> float:
        total = 0.0
        for group in self.groups:
            spread = self.scale(group, residuals)
            squares = (residuals[group.rows] / spread) ** 2
            total += np.sum((TAILS + 1) * np.log1p(squares / TAILS) if self.robust else squares) / 2
            if group.sd is None:
                total += len(squares) * (math.log(spread / group.floor) + (group.floor / spread) ** 2 / 2)
        return float(total)

    def slopes(self, residuals: Array, jacobian: Array) -> Slopes:
        """Each scale is at its own minimum, so its movement adds nothing to the gradient."""
        gradient, hessian = np.zeros(jacobian.shape[1]), np.zeros((jacobian.shape[1],) * 2)
        for group in self.groups:
            spread = self.scale(group, residuals)
            reduced, rows = residuals[group.rows] / spread, jacobian[group.rows] / spread
            weights = self.weights(reduced)
            gradient += rows.T @ (weights * reduced)
            hessian += self.information * (rows.T * weights) @ rows
        return Slopes(gradient, hessian=hessian)
