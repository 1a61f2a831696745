"""What a diverter's decisions come to, in words."""

import numpy as np

from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Review
from pharmaflow.quantities import show
from pharmaflow.scenarios.diversion.decision import Decision, nearest_press
from pharmaflow.scenarios.diversion.gate import ROUNDING

SAME_CLAIM = 0.005


def show_mass(mass: float, digits: int = 4) -> str:
    return show(mass, "kg" if mass >= 0.1 or mass == 0 else "g" if mass >= 1e-4 else "mg", digits)


def _other_claim(decision: Decision, trajectory: Trajectory) -> list[str]:
    """A warning if tablets that are on the gate's target are off the label claim of the press that made them."""
    name, unit, plant = decision.name, decision.gate.unit, trajectory.scenario.plant
    press = nearest_press(plant, name, upstream=True)
    if not press or getattr(plant.units[press], "component", None) != unit.component:
        return []
    on_target = trajectory[f"{name}.target"] * trajectory[f"{press}.tablet_mass"] / trajectory[f"{press}.label_claim"]
    off = (on_target - 1)[~np.isnan(decision.gate.potency)]
    if not len(off) or (abs(off.mean()) <= SAME_CLAIM and np.abs(off).max() <= SAME_CLAIM + 5 * unit.weight_sd):
        return []
    return [
        f"{name}: it judges the blend, not the tablets' mass. On its target, the tablets of {press} hold as far off as "
        f"{show(1 + off[np.argmax(np.abs(off))], '%')} of their label claim, which it neither rejects nor counts as "
        "escaping. Let its target follow label_claim/tablet_mass."
    ]


def review(decision: Decision, trajectory: Trajectory) -> Review:
    """Its metrics have their full names."""
    name, unit, metrics = decision.name, decision.gate.unit, decision.metrics()
    value = {key.removeprefix(f"{name}."): metric.value for key, metric in metrics.items()}

    def amount(key: str, digits: int = 4) -> str:
        count = value.get(f"tablets_{key}")
        tablets = "" if count is None else f" ({count:,.0f} tablets)" if count >= 1.5 else f" ({count:.2g} tablets)"
        return show_mass(value[key], digits) + tablets

    count, total = len(decision.periods), value["accepted"] + value["rejected"]
    limits = f"{show(value['lower_limit'], '%')} to {show(value['upper_limit'], '%')} of target"
    if count and total:
        share = show(value["rejected"] / total, "%", 3)
        rejected = f"{amount('rejected')}, or {share}, in {count} diversion{'s' * (count > 1)}"
    else:
        rejected = "nothing"
    spec = f"{show(unit.spec[0], '%')} to {show(unit.spec[1], '%')}"
    escaped = amount("escaped", 3) if value["escaped"] >= 1e-9 else "Less than 1 µg"
    findings = [
        f"{name} rejects {rejected}, and accepts {amount('accepted')}. Its limits are {limits}.",
        f"{escaped} is expected to escape: accepted, though outside {spec}.",
    ]
    warnings = _other_claim(decision, trajectory)
    if value["unknown"]:
        fate = "rejected" if unit.unknown == "reject" else "judged on the last good value"
        warnings.append(
            f"{name}: {show_mass(value['unknown'])} is of unknown potency, because the log of "
            f"{' and '.join(decision.unknown)} is bad for longer than max_gap. It is {fate}."
        )
    if not unit.sd:
        warnings.append(f"{name}: it has no rmsep or weight_sd, so the prediction is taken as free of error.")
    if value["lower_limit"] < unit.spec[0] - ROUNDING or value["upper_limit"] > unit.spec[1] + ROUNDING:
        warnings.append(f"{name}: its limits, {limits}, accept material that is predicted to be outside {spec}.")
    return Review(metrics, tuple(findings), tuple(warnings))
