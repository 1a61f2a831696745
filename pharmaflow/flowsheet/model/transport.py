"""The balances of material that passes through a residence time distribution."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from pyomo.core import Block, Constraint, Expression, Var
from pyomo.dae import DerivativeVar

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
    inflow: Callable[[str, float], Any]
    mean: Callable[[float], Any]
    delay: Callable[[float], Any] | None = None
    """Only where the shape is not fixed."""
    content: Callable[[str], Any] | None = None
    """What it holds at any start, empty too. By default, the steady hold-up or nothing."""
    initial: Callable[[Mapping[str, Any]], Mapping[str, Any]] | None = None
    """Turns the steady hold-up of each key into the one that the case asks for."""
    typical: Any = None
    """The size of an inflow that is not a mass, for tolerances."""

    def steady(self, key: str, now: float) -> Any:
        if self.content:
            return self.content(key)
        # The trickle from a stopped hopper, times a stopped unit's vast mean, is no hold-up.
        return self.inflow(key, now) * choose(self.mean(now) >= STOPPED, 0.0, self.mean(now))


def _start(
    sheet: "UnitBuilder", given: Transport, block: Any, parts: Callable[[str], list[tuple[Any, Any, Any]]]
) -> None:
    """`parts` lists a key's states, each with its share of the steady hold-up and its typical share."""
    now = sheet.now
    wanted = given.initial({key: block.holdup[key, now] for key in given.keys}) if given.initial else {}
    for key in given.keys:
        steady = given.steady(key, now)
        typical = sheet.flow_scale if mass_keys([key]) else given.typical
        typical = abs(given.inflow(key, now)) if typical is None else typical
        size = typical * minimum(given.mean(now), 1000.0)
        for state, share, usual in parts(key):
            sheet.start(state, guess=share * steady, empty=None if given.content else 0.0, scale=usual * size)
            if key in wanted:
                sheet.initially(state, share * wanted[key])


def convolved(sheet: "UnitBuilder", given: Transport) -> Any:
    """A block whose outflow and hold-up come from outside the equations."""
    block = sheet.block.transport = Block(concrete=True)
    block.outflow = Var(given.keys, sheet.time)
    block.holdup = Var(given.keys, sheet.time)
    _start(sheet, given, block, lambda key: [(block.holdup[key, sheet.now], 1.0, 1.0)])
    for key in given.keys:
        sheet.start(block.outflow[key, sheet.now], guess=given.inflow(key, sheet.now))
    return block


def integrated(sheet: "UnitBuilder", given: Transport, layout: Layout) -> Any:
    """A block of stirred tanks and plug elements, with `outflow`, `undelayed` and `holdup` by key and time."""
    block = sheet.block.transport = Block(concrete=True)
    time, now, number = sheet.time, sheet.now, sheet.derived

    block.mean = Expression(time, rule=lambda _, t: given.mean(t))

    @block.Expression(time)
    def delay_share(_: Any, t: float) -> Any:
        if given.delay is None:
            return number["delay_share"]
        # A stopped unit keeps its hold-up, in the plug too.
        return choose(block.mean[t] >= STOPPED, 0.5, maximum(given.delay(t), FOLDED) / block.mean[t])

    _tanks(block, sheet, given, layout)
    _plug(block, sheet, given, layout)

    @block.Expression(given.keys, time)
    def holdup(_: Any, key: str, t: float) -> Any:
        in_tanks = sum(block.tank_mass[key, tank, t] for tank in range(layout.tanks))
        return in_tanks + sum(block.plug_mass[key, element, 0, t] for element in range(layout.elements))

    def parts(key: str) -> list[tuple[Any, Any, Any]]:
        in_plug = block.delay_share[now] / max(layout.elements, 1)
        tanks = [
            (block.tank_mass[key, i, now], (1 - block.delay_share[now]) * number[f"filling{i}"], 1 / number[f"rate{i}"])
            for i in range(layout.tanks)
        ]
        cells = [(element, mode) for element in range(layout.elements) for mode in range(MODES)]
        return tanks + [(block.plug_mass[key, e, mode, now], 0.0 if mode else in_plug, in_plug) for e, mode in cells]

    def pulse_targets(key: str) -> list[tuple[Any, Any]]:
        shares = [(block.tank_mass[key, tank, now], number[f"entry{tank}"]) for tank in layout.entries]
        modes = range(MODES) if layout.direct else ()
        return shares + [(block.plug_mass[key, 0, j, now], (2 * j + 1) * (-1) ** j * number["direct"]) for j in modes]

    _start(sheet, given, block, parts)
    sheet.takes_pulses(pulse_targets)
    return block


def _tanks(block: Any, sheet: "UnitBuilder", given: Transport, layout: Layout) -> None:
    time, number, tanks = sheet.time, sheet.derived, range(layout.tanks)
    if not tanks:
        block.undelayed = Expression(given.keys, time, rule=lambda _, key, t: given.inflow(key, t))
        return
    feeding: dict[int, list[tuple[int, Any]]] = {tank: [] for tank in tanks}
    for index, (source, target) in enumerate(layout.routes):
        feeding[target].append((source, number[f"route{index}"]))
    entries = set(layout.entries)

    block.tank_mass = Var(given.keys, tanks, time)
    block.tank_accumulation = DerivativeVar(block.tank_mass, wrt=time)
    block.tank_rate = Expression(
        tanks, time, rule=lambda b, i, t: number[f"rate{i}"] / (b.mean[t] * (1 - b.delay_share[t]))
    )
    block.tank_outflow = Expression(
        given.keys, tanks, time, rule=lambda b, k, i, t: b.tank_rate[i, t] * b.tank_mass[k, i, t]
    )

    @block.Constraint(given.keys, tanks, time)
    def tank_balance(_: Any, key: str, tank: int, t: float) -> Any:
        inflow = sum(share * block.tank_outflow[key, source, t] for source, share in feeding[tank])
        if tank in entries:
            inflow += number[f"entry{tank}"] * given.inflow(key, t)
        return block.tank_accumulation[key, tank, t] == inflow - block.tank_outflow[key, tank, t]

    @block.Expression(given.keys, time)
    def undelayed(_: Any, key: str, t: float) -> Any:
        flow = sum(number[f"exit{tank}"] * block.tank_outflow[key, tank, t] for tank in layout.exits)
        return flow + number["direct"] * given.inflow(key, t) if layout.direct else flow


def _plug(block: Any, sheet: "UnitBuilder", given: Transport, layout: Layout) -> None:
    time, elements, modes = sheet.time, range(layout.elements), range(MODES)
    if not elements:
        block.outflow = Expression(given.keys, time, rule=lambda b, key, t: b.undelayed[key, t])
        return
    block.plug_mass = Var(given.keys, elements, modes, time)
    block.plug_accumulation = DerivativeVar(block.plug_mass, wrt=time)
    block.speed = Expression(time, rule=lambda b, t: layout.elements / (b.mean[t] * b.delay_share[t]))

    @block.Expression(given.keys, elements, time)
    def element_outflow(_: Any, key: str, element: int, t: float) -> Any:
        return block.speed[t] * sum(block.plug_mass[key, element, k, t] for k in modes)

    def balance(_: Any, key: str, element: int, j: int, t: float) -> Any:
        inflow = block.element_outflow[key, element - 1, t] if element else block.undelayed[key, t]
        change = (-inflow if j % 2 else inflow) - block.element_outflow[key, element, t]
        if inside := [block.plug_mass[key, element, k, t] for k in modes if COUPLING[j][k] > 0]:
            change += 2 * block.speed[t] * sum(inside)
        return block.plug_accumulation[key, element, j, t] == (2 * j + 1) * change

    block.plug_balance = Constraint(given.keys, elements, modes, time, rule=balance)
    block.outflow = Expression(given.keys, time, rule=lambda b, key, t: b.element_outflow[key, elements[-1], t])
