"""The tanks and plug elements that stand for a unit's RTD in differential equations."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.unit import NominalRtd
from pharmaflow.rtd import galerkin
from pharmaflow.rtd.approximation import Approximation, approximate
from pharmaflow.rtd.base import RTD
from pharmaflow.rtd.gamma_mixture import QUICKEST, equal_tanks
from pharmaflow.rtd.tanks import Tanks

FOLDED = 1e-4
"""A delay this small beside the sd joins the tanks, and tanks this small beside the mean join the delay."""
ENOUGH_ELEMENTS = 16
FEWEST_IF_SHAPE_MOVES = 16
"""A step in the mean then sends a bare step down the plug."""


class Layout(NamedTuple):
    """What decides the equations. Tanks come first, so that the plug carries a smooth signal."""

    tanks: int
    entries: tuple[int, ...]
    routes: tuple[tuple[int, int], ...]
    exits: tuple[int, ...]
    direct: bool
    elements: int


@dataclass(frozen=True)
class Network:
    layout: Layout
    numbers: dict[str, float]
    """The coefficients, which can change without a rebuild. Rates are in units of 1/(mean − delay)."""
    error: float
    pulse_error: float


def _tanks_for(nominal_rtd: NominalRtd) -> Approximation:
    rtd = nominal_rtd.rtd
    if not isinstance(rtd, Tanks):
        return approximate(rtd)
    if nominal_rtd.fixed_shape and rtd.mean - rtd.delay < FOLDED * rtd.mean:
        return Approximation(rtd.mean, (), (), (), 1.0, 0.0)
    delay = 0.0 if nominal_rtd.fixed_shape and rtd.delay < FOLDED * rtd.sd else rtd.delay
    unit = equal_tanks(rtd.n)
    return replace(unit, delay=delay, rates=tuple(rate / (rtd.mean - delay) for rate in unit.rates))


def _upstream(context: UnitContext, seen: frozenset[str] = frozenset()) -> list[tuple[RTD, ...]]:
    """For each way in, the nearest distribution that smooths what arrives; empty where a step arrives bare."""
    ways: list[tuple[RTD, ...]] = [()] if context.pulsed_keys or not context.unit.inlets else []
    for link in context.scenario.plant.arriving[context.name]:
        source = context.scenario.contexts[link.source]
        if (
            source.unit.inlets
            and source.nominal_rtd
            and source.nominal_rtd.rtd.variance > 0
            and not source.nominal_rtd.stopped
        ):
            ways.append((source.nominal_rtd.rtd,))
        elif link.source not in seen and len(seen) < 4:
            ways += _upstream(source, seen | {context.name})
        else:
            ways.append(())
    return ways or [()]


def _plug_for(context: UnitContext, nominal_rtd: NominalRtd, delay: float) -> galerkin.Sizing:
    fewest = 1 if nominal_rtd.fixed_shape else FEWEST_IF_SHAPE_MOVES
    pulsed = nominal_rtd.rtd if context.pulsed_keys else None
    if delay == 0:
        return galerkin.Sizing(0 if nominal_rtd.fixed_shape else fewest, 0.0, 0.0)
    sizing = galerkin.size_elements(delay, ((nominal_rtd.rtd,),), pulsed, fewest)
    if sizing.elements > ENOUGH_ELEMENTS and not nominal_rtd.stopped:
        ways = tuple((nominal_rtd.rtd, *way) for way in dict.fromkeys(_upstream(context)))
        return galerkin.size_elements(delay, ways, pulsed, fewest)
    return sizing


def _throughflow(tanks: Approximation) -> list[float]:
    """Each tank's steady flow, as a share of the unit's."""
    flows = list(tanks.inlet)
    if all(source < target for source, target, _ in tanks.routes):
        for source, target, share in sorted(tanks.routes):
            flows[target] += share * flows[source]
        return flows
    balance = np.eye(len(flows))
    for source, target, share in tanks.routes:
        balance[target, source] -= share
    return np.linalg.solve(balance, flows).tolist()


def network(context: UnitContext, nominal_rtd: NominalRtd) -> Network:
    tanks, mean = _tanks_for(nominal_rtd), nominal_rtd.rtd.mean
    elements, plug_error, pulse_error = _plug_for(context, nominal_rtd, tanks.delay)
    if tanks.direct and not elements:
        # A pulse needs somewhere to land.
        rates, inlet = (*tanks.rates, 1 / (QUICKEST * mean)), (*tanks.inlet, tanks.direct)
        tanks = replace(tanks, rates=rates, inlet=inlet, direct=0.0)
    leaving = [1.0] * len(tanks.rates)
    for source, _, share in tanks.routes:
        leaving[source] -= share
    exits = tuple(tank for tank, share in enumerate(leaving) if share > 1e-12)
    entries = tuple(tank for tank, share in enumerate(tanks.inlet) if share > 0)
    numbers = {"delay_share": tanks.delay / mean, "direct": tanks.direct}
    for tank, (rate, flow) in enumerate(zip(tanks.rates, _throughflow(tanks), strict=True)):
        numbers[f"rate{tank}"] = rate * (mean - tanks.delay)
        numbers[f"filling{tank}"] = flow / numbers[f"rate{tank}"]
    numbers |= {f"entry{tank}": tanks.inlet[tank] for tank in entries}
    numbers |= {f"route{index}": share for index, (_, _, share) in enumerate(tanks.routes)}
    numbers |= {f"exit{tank}": leaving[tank] for tank in exits}
    routes = tuple((source, target) for source, target, _ in tanks.routes)
    layout = Layout(len(tanks.rates), entries, routes, exits, tanks.direct > 0, elements)
    return Network(layout, numbers, tanks.error + plug_error, pulse_error)
