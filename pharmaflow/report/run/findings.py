"""What a run's report says first: the verdict, and then the other findings in order of what matters most."""

from __future__ import annotations

from itertools import zip_longest
from typing import TYPE_CHECKING

import numpy as np

from pharmaflow.control.loop import Loop
from pharmaflow.flowsheet.operating_state import IDLE
from pharmaflow.flowsheet.unit import Controller
from pharmaflow.quantities import show, show_time
from pharmaflow.report.run import diversion, lots

if TYPE_CHECKING:
    from pharmaflow.scenarios.clock import Clock
    from pharmaflow.scenarios.run import Run
    from pharmaflow.scenarios.simulation import Simulation

QUALITY_TYPES = ("tablet-press", "crystallizer", "reactor")
"""The equipment that decides the product's quality, and so is reported before the rest."""


def _format_range(run: Run, tag: str) -> str:
    values, time, unit = run.trajectory[tag], run.trajectory.time, run.case.scenario.reading(tag).unit
    low, high = int(np.nanargmin(values)), int(np.nanargmax(values))
    lowest, highest = show(values[low], unit), show(values[high], unit)
    if lowest == highest:
        return f"stays at {lowest}"
    return f"ranges from {lowest} (at {show_time(time[low])}) to {highest} (at {show_time(time[high])})"


def _describe_product(run: Run, *, is_alone: bool) -> list[str]:
    """Describe what leaves the plant. Where other findings say more, say only how its flow changed."""
    scenario, findings = run.case.scenario, []
    for name in scenario.plant.products[:1]:
        fractions = [tag for tag in scenario.readings if tag.startswith(f"{name}.fraction.")]
        fractions = [tag for tag in fractions if is_alone and run.metric(f"{tag}.max").value > 0]
        if fractions:
            # The component that moves most, beside its own level, is the one that an upset is about.
            tag = max(
                fractions, key=lambda tag: round(run.metric(f"{tag}.range").value / run.metric(f"{tag}.max").value, 4)
            )
            findings.append(f"The share of {tag.rpartition('.')[2]} leaving {name} {_format_range(run, tag)}.")
        if (flow := _format_range(run, f"{name}.flow")).startswith("ranges") or is_alone:
            findings.append(f"The flow leaving {name} {flow}.")
    return findings


def _describe_balance(run: Run) -> str:
    balances = run.trajectory.balances.values()
    fed, left = (show(sum(getattr(balance, key) for balance in balances), "kg") for key in ("fed", "left"))
    error = abs(run.trajectory.balance_error)
    return (
        f"{fed} was fed and {left} left; with the hold-up, the worst component's balance is off by {error:.0e} of it."
    )


def _describe_stoppage(run: Run, name: str, loop: Loop) -> str:
    """A loop's output is a setting, and a pump that is blocked or dry delivers nothing at any setting."""
    tag = loop.manipulated_path()
    if tag not in run.case.scenario.readings or not tag.endswith(".outflow"):
        return ""
    flow, setting = run.trajectory[tag], run.trajectory[f"{name}.output"]
    is_stopped = (flow <= IDLE * flow.max()) & (setting > 10 * IDLE * setting.max())
    if not is_stopped.any():
        return ""
    first, unit = run.trajectory.time[np.argmax(is_stopped)], run.case.scenario.reading(tag).unit
    return f" The flow itself falls to {show(flow[is_stopped].min(), unit, 2)}, first at {show_time(first)}."


def _describe_controllers(run: Run) -> list[str]:
    """Each controller's own finding, from the one that is furthest from its setpoint, and then those on tuning."""
    units = run.case.scenario.plant.units

    def excursion(name: str) -> float:
        error, setpoint = run.metrics.get(f"{name}.max_error"), getattr(units[name], "setpoint", None)
        return error.value / abs(setpoint) if error and setpoint else 0.0

    names = [name for name, findings in run.findings.items() if findings and isinstance(units[name], Controller)]
    leading, further = [], []
    for name in sorted(names, key=excursion, reverse=True):
        unit, (first, *others) = units[name], run.findings[name]
        leading.append(first + (_describe_stoppage(run, name, unit) if isinstance(unit, Loop) else ""))
        further += others
    return leading + further


def _describe_equipment(run: Run) -> dict[str, list[str]]:
    """By type, what each unit has to say, from the product backwards."""
    gates, by_type = {decision.name for decision in run.decisions}, dict[str, list[str]]()
    for name, findings in reversed(list(run.findings.items())):
        unit = run.case.scenario.plant.units[name]
        if findings and name not in gates and not isinstance(unit, Controller):
            by_type.setdefault(unit.type_name, []).append(" ".join(findings))
    return by_type


def describe_run(simulation: Simulation, clock: Clock) -> list[str]:
    """Lead with a missed criterion or what the gates did. Then each subject has its say before any has a second."""
    run, genealogy = simulation.run, simulation.genealogy
    scores = sorted(run.scores.review.findings, key=lambda finding: ("NOT" not in finding, "criterion" not in finding))
    gates = [finding for decision in run.decisions for finding in run.findings[decision.name]]
    verdict = gates if run.scores.passed else [scores.pop(0), *gates]
    equipment = _describe_equipment(run)
    batches = lots.describe_lots(genealogy, clock) if genealogy else []
    subjects = [
        scores,
        [" ".join(diversions)] if (diversions := diversion.describe_diversions(run)) else [],
        *(equipment.pop(kind, []) for kind in QUALITY_TYPES),
        [*batches[-1:], *batches[:-1]],
        _describe_controllers(run),
        *equipment.values(),
    ]
    findings = [*verdict, *(finding for turn in zip_longest(*subjects) for finding in turn if finding)]
    is_alone = not (any(run.findings.values()) or run.scores.review.findings)
    return [*findings, *_describe_product(run, is_alone=is_alone), _describe_balance(run)]
