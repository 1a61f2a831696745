"""What a fit minimises: a negative log-likelihood, with each unknown variance at its best value."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pharmaflow.errors import InputError, quoted
from pharmaflow.estimation.optimiser.gauss_newton import Derivatives
from pharmaflow.estimation.plant.residuals import Residuals, SampleBlock
from pharmaflow.flowsheet.signals import Array
from pharmaflow.quantities import scale, show

STUDENT_DOF = 4.0
"""The degrees of freedom of the robust loss, a Student's t: it loses about 8 % of efficiency on normal errors."""
RELATIVE_SD_FLOOR = 1e-6
"""No scatter is taken as less than this share of a tag's level, which is as near as the solvers come."""
SPARE_SAMPLES = 3
"""With fewer beyond the parameters, a fit could pass through a tag's samples and so call them exact."""
ASSUMED_SCATTER = 0.05
MAD_TO_SD = 1.4826
"""The standard deviation of a normal distribution over its median absolute deviation."""


@dataclass(eq=False)
class VarianceGroup:
    """Samples that share a variance."""

    blocks: list[SampleBlock] = field(default_factory=list)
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
        return RELATIVE_SD_FLOOR * self.level

    def split(self, own_rows: Array) -> list[Array]:
        """The group's rows, as one run for each block."""
        return np.split(own_rows, np.cumsum([len(block.values) for block in self.blocks])[:-1])


def _group_by_instrument(blocks: Sequence[SampleBlock]) -> list[VarianceGroup]:
    groups: dict[tuple[str, float | None], VarianceGroup] = {}
    for block in blocks:
        measurement = block.measurement
        groups.setdefault((measurement.name, measurement.sd), VarianceGroup(sd=measurement.sd)).blocks.append(block)
    return list(groups.values())


def _group_for_least_squares(blocks: Sequence[SampleBlock]) -> list[VarianceGroup]:
    without_sd = [block.measurement for block in blocks if block.measurement.sd is None]
    if not without_sd:
        return _group_by_instrument(blocks)
    if len(without_sd) < len(blocks) or len({scale(measurement.unit).dimension for measurement in without_sd}) > 1:
        raise InputError(
            f'"least-squares" weighs each tag by its sd, and {quoted(without_sd[0].tag)} has none; '
            'give one in its table under measured, or use "likelihood"',
            where="estimate.loss",
        )
    return [VarianceGroup(list(blocks))]


def _pool_small_groups(groups: list[VarianceGroup]) -> tuple[list[VarianceGroup], list[str]]:
    """Give a group with too few samples for a variance of its own that of a peer, or an assumed one."""

    def is_too_small(group: VarianceGroup) -> bool:
        parameters = {column for block in group.blocks for column in block.experiment.columns}
        return group.sd is None and group.size < len(parameters) + SPARE_SAMPLES

    warnings = []
    for group in sorted(groups, key=lambda group: group.size) if len(groups) > 1 else ():
        if not is_too_small(group):
            continue
        opening = f"{group.name} has too few samples, {group.size}, to show its own scatter, which is taken as"
        tag = group.blocks[0].measurement.tag
        same_tag = [other for other in groups if other is not group and other.blocks[0].measurement.tag == tag]
        if peer := max(same_tag, key=lambda other: other.size, default=None):
            warnings.append(f"{opening} that of {peer.name}. Give its sd to weigh it properly.")
            peer.blocks += group.blocks
            groups.remove(group)
        else:
            group.sd = ASSUMED_SCATTER * group.level
            shown = show(group.sd, group.unit, 2, difference=True)
            warnings.append(f"{opening} {shown}, a twentieth of its level. Give its sd to weigh it properly.")
    return groups, warnings


class Loss:
    """The negative log-likelihood of the residuals: normal, or Student's t if the loss is robust."""

    def __init__(self, residuals: Residuals) -> None:
        kind, blocks = residuals.problem.table.loss, [block for block in residuals.blocks if block.used.any()]
        self.robust = kind == "robust"
        self.warnings: list[str] = []
        if kind == "least-squares":
            self.groups = _group_for_least_squares(blocks)
        else:
            self.groups, self.warnings = _pool_small_groups(_group_by_instrument(blocks))

    def weights(self, standardised: Array) -> Array:
        """How much each sample counts, from its residual over the scale."""
        return (STUDENT_DOF + 1) / (STUDENT_DOF + standardised**2) if self.robust else np.ones(len(standardised))

    def curvatures(self, standardised: Array) -> Array:
        """The second derivative of each sample's loss."""
        return (
            (STUDENT_DOF + 1) * (STUDENT_DOF - standardised**2) / (STUDENT_DOF + standardised**2) ** 2
            if self.robust
            else np.ones(len(standardised))
        )

    @property
    def information(self) -> float:
        """The mean of `curvatures`, if the errors have the distribution that the loss supposes."""
        return (STUDENT_DOF + 1) / (STUDENT_DOF + 3) if self.robust else 1.0

    def scale(self, group: VarianceGroup, residuals: Array) -> float:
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
            sigma = self.scale(group, residuals)
            squares = (residuals[group.rows] / sigma) ** 2
            total += np.sum((STUDENT_DOF + 1) * np.log1p(squares / STUDENT_DOF) if self.robust else squares) / 2
            if group.sd is None:
                total += len(squares) * (math.log(sigma / group.floor) + (group.floor / sigma) ** 2 / 2)
        return float(total)

    def derivatives(self, residuals: Array, jacobian: Array) -> Derivatives:
        """Return the gradient and the Gauss–Newton Hessian.

        Each scale is at its own minimum, so its movement adds nothing to the gradient.
        """
        gradient, hessian = np.zeros(jacobian.shape[1]), np.zeros((jacobian.shape[1],) * 2)
        for group in self.groups:
            sigma = self.scale(group, residuals)
            standardised, rows = residuals[group.rows] / sigma, jacobian[group.rows] / sigma
            weights = self.weights(standardised)
            gradient += rows.T @ (weights * standardised)
            hessian += self.information * ((rows.T * weights) if self.robust else rows.T) @ rows
        return Derivatives(gradient, hessian)
