"""What a diverter's decisions come to, in words."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from pharmaflow.flowsheet.operating_state import UNKNOWN_START
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Metric, Review
from pharmaflow.quantities import show
from pharmaflow.scenarios.diversion.arrivals import ROUNDING
from pharmaflow.scenarios.diversion.decision import Decision
from pharmaflow.scenarios.diversion.gate_inputs import nearest_press
from pharmaflow.scenarios.diversion.transit import delay_warnings
from pharmaflow.units.diverter import Diverter

CLAIM_TOLERANCE = 0.005
"""Tablets on a gate's target may differ from their label claim by this share without a warning."""


def show_mass(mass: float, digits: int = 4) -> str:
    return show(mass, "kg" if mass >= 0.1 or mass == 0 else "g" if mass >= 1e-4 else "mg", digits)


def _label_claim_warnings(decision: Decision, trajectory: Trajectory) -> list[str]:
    """Warn if tablets that are on the gate's target are off the label claim of the press that made them."""
    name, unit, plant = decision.name, decision.arrivals.unit, trajectory.scenario.plant
    press = nearest_press(plant, name, upstream=True)
    if not press or getattr(plant.units[press], "component", None) != unit.component:
        return []
    on_target = trajectory[f"{name}.target"] * trajectory[f"{press}.tablet_mass"] / trajectory[f"{press}.label_claim"]
    deviation = (on_target - 1)[~np.isnan(decision.arrivals.potency + on_target)]
    if not len(deviation) or (
        abs(deviation.mean()) <= CLAIM_TOLERANCE and np.abs(deviation).max() <= CLAIM_TOLERANCE + 5 * unit.weight_sd
    ):
        return []
    worst = deviation[np.argmax(np.abs(deviation))]
    return [
        f"{name}: it judges the blend, not the tablets' mass. On its target, the tablets of {press} hold as far off as "
        f"{show(1 + worst, '%')} of their label claim, which it neither rejects nor counts as "
        "escaping. Let its target follow label_claim/tablet_mass."
    ]


def _show_amount(values: Mapping[str, float], key: str, digits: int = 4) -> str:
    """Show a mass, and its count of tablets where that is known."""
    mass, count = show_mass(values[key], digits), values.get(f"tablets_{key}")
    if count is None:
        return mass
    return f"{mass} ({count:,.0f} tablets)" if count >= 1.5 else f"{mass} ({count:.2g} tablets)"


def _show_rejected(values: Mapping[str, float], count: int) -> str:
    total = values["accepted"] + values["rejected"]
    if not (count and total):
        return "nothing"
    share = show(values["rejected"] / total, "%", 3)
    return f"{_show_amount(values, 'rejected')}, or {share}, in {count} diversion{'s' * (count > 1)}"


def _show_error(unit: Diverter) -> str:
    """Say which error of the prediction an expected escape rests on."""
    parts = [f"{key} {show(error, '%')}" for key in ("rmsep", "weight_sd") if (error := getattr(unit, key))]
    if not parts:
        return "if the prediction has no error"
    return f"if the prediction's error is normal with an sd of {show(unit.sd, '%', 3)} ({' and '.join(parts)})"


def review_decision(decision: Decision, trajectory: Trajectory) -> Review:
    """Return a diverter's metrics by their full names, with its findings and warnings."""
    unit, count = decision.arrivals.unit, len(decision.periods)
    review = describe_totals(decision.name, unit, decision.metrics(), count, decision.unknown)
    warnings = (*_label_claim_warnings(decision, trajectory), *delay_warnings(decision, trajectory), *review.warnings)
    return replace(review, warnings=warnings)


def describe_totals(
    name: str, unit: Diverter, metrics: Mapping[str, Metric], count: int, unknown: Iterable[str]
) -> Review:
    """`count` is the number of diversions, and `unknown` names the inputs that made material unknown."""
    values = {key.removeprefix(f"{name}."): metric.value for key, metric in metrics.items()}
    limits = f"{show(values['lower_limit'], '%')} to {show(values['upper_limit'], '%')} of target"
    spec = f"{show(unit.spec[0], '%')} to {show(unit.spec[1], '%')}"
    rejected, accepted = _show_rejected(values, count), _show_amount(values, "accepted")
    escaped = _show_amount(values, "escaped", 3) if values["escaped"] >= 1e-9 else "Less than 1 µg"
    findings = [
        f"{name} rejects {rejected}, and accepts {accepted}. Its limits are {limits}.",
        f"{escaped} is expected to escape: accepted, though outside {spec}, {_show_error(unit)}.",
    ]
    warnings = []
    if values["unknown"]:
        treatment = "rejected" if unit.unknown == "reject" else "judged on the last good value"
        logs = " and ".join(path for path in unknown if path != UNKNOWN_START)
        reasons = ["it was in the line before the run began"] if UNKNOWN_START in unknown else []
        reasons += [f"the log of {logs} is bad for longer than max_gap"] if logs else []
        warnings.append(
            f"{name}: {show_mass(values['unknown'])} is of unknown potency, because {' or '.join(reasons)}. "
            f"It is {treatment}."
        )
    if not unit.sd:
        warnings.append(f"{name}: it has no rmsep or weight_sd, so the prediction is taken as free of error.")
    if values["lower_limit"] < unit.spec[0] - ROUNDING or values["upper_limit"] > unit.spec[1] + ROUNDING:
        warnings.append(f"{name}: its limits, {limits}, accept material that is predicted to be outside {spec}.")
    return Review(metrics, tuple(findings), tuple(warnings))
