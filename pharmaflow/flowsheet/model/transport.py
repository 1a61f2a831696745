"""The balances of material that passes through a residence time distribution (RTD): a blender, a mill, a feed frame.

Each key of a stream passes first through stirred tanks (CSTRs) and then through a dead time (a PFR). For n equal tanks
in series, with a mean residence time τ of which θ is the dead time, tank i holds the mass m_i:

    dm_i/dt = F_(i-1) − F_i,    F_i = m_i · n / (τ − θ),    F_0 = the inflow

Other shapes, and a fractional n, are networks of such tanks (`tank_network.py`). The dead time is advection along
the unit, solved by discontinuous Galerkin elements (`rtd/galerkin.py`). τ may change in time, and the hold-up with it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from pyomo.core import Block, Constraint, Expression, Var
from pyomo.dae import DerivativeVar

from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.functions import choose, maximum, minimum
from pharmaflow.flowsheet.model.tank_network import FOLDED, Layout
from pharmaflow.flowsheet.streams import mass_keys
from pharmaflow.rtd.galerkin import COUPLING, MODES

if TYPE_CHECKING:
    from pharmaflow.flowsheet.model.builder import UnitBuilder

STOPPED = 1e9
"""A unit whose mean residence time exceeds this many seconds has stopped."""


@dataclass(frozen=True)
class Transport:
    """What `sheet.transport` is given. Each callable takes a time last."""

    keys: tuple[str, ...]
    inflow: Callable[[str, float], Expr]
    mean: Callable[[float], Expr]
    delay: Callable[[float], Expr] | None = None
    """Only where the shape is not fixed."""
    content: Callable[[str], Expr] | None = None
    """What it holds at any start, empty too. By default, the steady hold-up or nothing."""
    initial: Callable[[Mapping[str, Expr]], Mapping[str, Expr]] | None = None
    """Turns the steady hold-up of each key into the one that the case asks for."""
    typical: Expr = None
    """The size of an inflow that is not a mass, for tolerances."""

    def steady(self, key: str, now: float) -> Expr:
        if self.content:
            return self.content(key)
        # The residual flow from a stopped hopper, times a stopped unit's vast mean, is no hold-up.
        return self.inflow(key, now) * choose(self.mean(now) >= STOPPED, 0.0, self.mean(now))


def _start(
    sheet: "UnitBuilder", transport: Transport, block: PyomoBlock, parts: Callable[[str], list[tuple[Expr, Expr, Expr]]]
) -> None:
    """`parts` lists a key's states, each with its share of the steady hold-up and its typical share."""
    now = sheet.now
    stated = transport.initial({key: block.holdup[key, now] for key in transport.keys}) if transport.initial else {}
    for key in transport.keys:
        steady = transport.steady(key, now)
        typical = sheet.flow_scale if mass_keys([key]) else transport.typical
        typical = abs(transport.inflow(key, now)) if typical is None else typical
        size = typical * minimum(transport.mean(now), 1000.0)
        for state, share, usual in parts(key):
            sheet.start(state, guess=share * steady, empty=None if transport.content else 0.0, scale=usual * size)
            if key in stated:
                sheet.initially(state, share * stated[key])


def add_convolved_transport(sheet: "UnitBuilder", transport: Transport) -> PyomoBlock:
    """A block whose outflow and hold-up come from outside the equations."""
    block = sheet.block.transport = Block(concrete=True)
    block.outflow = Var(transport.keys, sheet.time)
    block.holdup = Var(transport.keys, sheet.time)
    _start(sheet, transport, block, lambda key: [(block.holdup[key, sheet.now], 1.0, 1.0)])
    for key in transport.keys:
        sheet.start(block.outflow[key, sheet.now], guess=transport.inflow(key, sheet.now))
    return block


def add_transport_balances(sheet: "UnitBuilder", transport: Transport, layout: Layout) -> PyomoBlock:
    """A block of stirred tanks and plug elements, with `outflow`, `undelayed` and `holdup` by key and time."""
    block = sheet.block.transport = Block(concrete=True)
    time, now, number = sheet.time, sheet.now, sheet.derived

    block.mean = Expression(time, rule=lambda _, t: transport.mean(t))

    @block.Expression(time)
    def delay_share(_: PyomoBlock, t: float) -> Expr:
        if transport.delay is None:
            return number["delay_share"]
        # A stopped unit keeps its hold-up, in the plug too.
        return choose(block.mean[t] >= STOPPED, 0.5, maximum(transport.delay(t), FOLDED) / block.mean[t])

    _tanks(block, sheet, transport, layout)
    _plug(block, sheet, transport, layout)

    @block.Expression(transport.keys, time)
    def holdup(_: PyomoBlock, key: str, t: float) -> Expr:
        in_tanks = sum(block.tank_mass[key, tank, t] for tank in range(layout.tanks))
        return in_tanks + sum(block.plug_mass[key, element, 0, t] for element in range(layout.elements))

    def parts(key: str) -> list[tuple[Expr, Expr, Expr]]:
        in_plug = block.delay_share[now] / max(layout.elements, 1)
        tanks = [
            (block.tank_mass[key, i, now], (1 - block.delay_share[now]) * number[f"filling{i}"], 1 / number[f"rate{i}"])
            for i in range(layout.tanks)
        ]
        cells = [(element, mode) for element in range(layout.elements) for mode in range(MODES)]
        return tanks + [(block.plug_mass[key, e, mode, now], 0.0 if mode else in_plug, in_plug) for e, mode in cells]

    def pulse_targets(key: str) -> list[tuple[Expr, Expr]]:
        shares = [(block.tank_mass[key, tank, now], number[f"entry{tank}"]) for tank in layout.entries]
        modes = range(MODES) if layout.direct else ()
        return shares + [(block.plug_mass[key, 0, j, now], (2 * j + 1) * (-1) ** j * number["direct"]) for j in modes]

    _start(sheet, transport, block, parts)
    sheet.takes_pulses(pulse_targets)
    return block


def _tanks(block: PyomoBlock, sheet: "UnitBuilder", transport: Transport, layout: Layout) -> None:
    time, number, tanks = sheet.time, sheet.derived, range(layout.tanks)
    if not tanks:
        block.undelayed = Expression(transport.keys, time, rule=lambda _, key, t: transport.inflow(key, t))
        return
    feeding: dict[int, list[tuple[int, Expr]]] = {tank: [] for tank in tanks}
    for index, (source, target) in enumerate(layout.routes):
        feeding[target].append((source, number[f"route{index}"]))
    entries = set(layout.entries)

    block.tank_mass = Var(transport.keys, tanks, time)
    block.tank_accumulation = DerivativeVar(block.tank_mass, wrt=time)
    block.tank_rate = Expression(
        tanks, time, rule=lambda b, i, t: number[f"rate{i}"] / (b.mean[t] * (1 - b.delay_share[t]))
    )
    block.tank_outflow = Expression(
        transport.keys, tanks, time, rule=lambda b, k, i, t: b.tank_rate[i, t] * b.tank_mass[k, i, t]
    )

    @block.Constraint(transport.keys, tanks, time)
    def tank_balance(_: PyomoBlock, key: str, tank: int, t: float) -> Expr:
        inflow = sum(share * block.tank_outflow[key, source, t] for source, share in feeding[tank])
        if tank in entries:
            inflow += number[f"entry{tank}"] * transport.inflow(key, t)
        return block.tank_accumulation[key, tank, t] == inflow - block.tank_outflow[key, tank, t]

    @block.Expression(transport.keys, time)
    def undelayed(_: PyomoBlock, key: str, t: float) -> Expr:
        flow = sum(number[f"exit{tank}"] * block.tank_outflow[key, tank, t] for tank in layout.exits)
        return flow + number["direct"] * transport.inflow(key, t) if layout.direct else flow


def _plug(block: PyomoBlock, sheet: "UnitBuilder", transport: Transport, layout: Layout) -> None:
    time, elements, modes = sheet.time, range(layout.elements), range(MODES)
    if not elements:
        block.outflow = Expression(transport.keys, time, rule=lambda b, key, t: b.undelayed[key, t])
        return
    block.plug_mass = Var(transport.keys, elements, modes, time)
    block.plug_accumulation = DerivativeVar(block.plug_mass, wrt=time)
    block.speed = Expression(time, rule=lambda b, t: layout.elements / (b.mean[t] * b.delay_share[t]))

    @block.Expression(transport.keys, elements, time)
    def element_outflow(_: PyomoBlock, key: str, element: int, t: float) -> Expr:
        return block.speed[t] * sum(block.plug_mass[key, element, k, t] for k in modes)

    def balance(_: PyomoBlock, key: str, element: int, j: int, t: float) -> Expr:
        inflow = block.element_outflow[key, element - 1, t] if element else block.undelayed[key, t]
        change = (-inflow if j % 2 else inflow) - block.element_outflow[key, element, t]
        if inside := [block.plug_mass[key, element, k, t] for k in modes if COUPLING[j][k] > 0]:
            change += 2 * block.speed[t] * sum(inside)
        return block.plug_accumulation[key, element, j, t] == (2 * j + 1) * change

    block.plug_balance = Constraint(transport.keys, elements, modes, time, rule=balance)
    block.outflow = Expression(transport.keys, time, rule=lambda b, key, t: b.element_outflow[key, elements[-1], t])
