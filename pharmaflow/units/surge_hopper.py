"""The surge hopper, whose level rises and falls."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Annotated, ClassVar, NamedTuple

import numpy as np
from numpy.polynomial import Legendre
from pyomo.core import Var
from pyomo.dae import DerivativeVar

from pharmaflow.errors import Problem, quoted
from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.functions import clipped, maximum
from pharmaflow.flowsheet.model.builder import KeyRule, UnitBuilder
from pharmaflow.flowsheet.streams import mass_keys
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Metric, Reading, Review, Unit
from pharmaflow.parameters import MassFlow, Measure
from pharmaflow.quantities import Quantity, show, show_time
from pharmaflow.rtd.galerkin import MODES
from pharmaflow.units.balances.bulk import start_at, typical_amount
from pharmaflow.units.tables.initial import Initial

RESPONSE_TIME = 0.1
"""In seconds: the time constant with which the last of the hold-up leaves, and the last of the room fills."""
MASS_FLOOR = 1e-7
"""As a fraction of the hopper's size: a mass that keeps ratios finite when it is empty."""
DAMPING = (0.0, 0.1, 0.5, 0.0)
"""How much of each term of a layer's cubic fades as one layer passes. It cuts a step's ripple from 10 % to 0.2 %."""
NOTABLE_CURVATURE = 0.005
"""Of a component's mean amount in a layer: with a quadratic term this large, the outlet is rounded by about 2 %."""
_Count = Annotated[Quantity, Measure("", least=1, most=200, constant=True, whole=True)]


class HopperStructure(NamedTuple):
    """What decides which equations a surge hopper has."""

    layers: int
    modes: int
    """The terms of the polynomial that describes a layer: one if it is well mixed."""
    press: str | None
    """The press that draws from it."""
    pulsed_keys: tuple[str, ...]


class SurgeHopper(Unit):
    """A hopper that holds a varying mass M, and delivers what is asked of it while it has any.

        dM/dt = inflow − overflow − outflow
        outflow = demand,   or the inflow while it is empty
        overflow = 0,   or inflow − outflow while it is full

    The demand is `outflow`, or what the press after it draws. The contents are n layers of equal mass M/n, so the flow
    from layer i into the next is Fᵢ = (1 − i/n)·(inflow − overflow) + (i/n)·outflow. If the layers are mixed zones,
    then for each component, with wᵢ its mass fraction in zone i:

        d(wᵢ·M/n)/dt = Fᵢ₋₁·wᵢ₋₁ − Fᵢ·wᵢ

    Without `n`, it is first in, first out: what enters at t leaves once the mass drawn since t equals the hold-up at t.
    The same balance then holds at every depth, and the mass fraction within each layer is a cubic in the depth
    (discontinuous Galerkin elements, as in rtd/galerkin.py). Here 30 kg/h flows in and 12 kg/h out for ten minutes:

    >>> import pharmaflow as pf
    >>> line = pf.Flowsheet().add("blend", pf.Feeder(component="blend", rate="30 kg/h"), to="hopper")
    >>> line = line.add("hopper", pf.SurgeHopper(holdup="2 kg", outflow="12 kg/h"))
    >>> print(line.run("10 min", outputs={"hopper.holdup": "kg"}).table.iloc[-1, -1].round(3))
    5.0
    """

    type_name = "surge-hopper"
    outlets = ("outlet", "overflow")
    has_holdup = True
    measured_at_outlet = True
    convolvable = False
    readings: ClassVar[Mapping[str, Reading]] = {
        "inflow": Reading("kg/h", "Mass flow in", least=0),
        "outflow_setting": Reading("kg/h", "The demand: its `outflow`, or what the press is set to draw", least=0),
        "level": Reading("%", "The hold-up as a share of the capacity, if it has one", least=0, most=1),
        "overflowed": Reading("kg", "The mass that has overflowed so far", least=0),
        "shortfall": Reading("kg", "The mass that was demanded so far while it was empty", least=0),
    }

    holdup: Annotated[Quantity, Measure("kg", least=0, constant=True)]
    """The mass that it holds at a steady start, with the composition of its inflow."""
    capacity: Annotated[Quantity, Measure("kg", above=0, constant=True)] | None = None
    """While it holds this much, what it cannot take leaves by the outlet `overflow`. Without it, there is no limit."""
    outflow: MassFlow | None = None
    """What it delivers, unless a press draws from it or a controller sets it."""
    n: _Count | None = None
    """The number of mixed zones, of equal mass. Without it, the hopper is first in, first out."""
    layers: _Count = Quantity(32.0)
    """For first in, first out: the number of elements that carry the composition. More keep a front sharper:
    with 32, a step leaves with a standard deviation of 2 % of the hold-up."""
    initial: Initial | None = None
    """What it holds at the start, if that is not its inflow, or if the line starts empty."""

    # The equations

    def build(self, block: PyomoBlock, sheet: UnitBuilder) -> None:
        time, keys, press = sheet.time, sheet.inlet().keys, sheet.structure.press
        arriving = self._add_arrivals(block, sheet)
        demand = sheet.read(f"{press}.draw") if press else self.outflow
        mass_floor = MASS_FLOOR * sheet.derived["mass_scale"]
        block.mass = Var(time)
        block.accumulation = DerivativeVar(block.mass, wrt=time)

        @block.Expression(time)
        def inflow(_: PyomoBlock, t: float) -> Expr:
            return sum(arriving(key, t) for key in mass_keys(keys))

        @block.Expression(time)
        def dilution_rate(_: PyomoBlock, t: float) -> Expr:
            # outflow/M. Its upper limit starves the outlet as the hopper runs empty.
            return clipped(demand[t] / maximum(block.mass[t], mass_floor), 0.0, 1 / RESPONSE_TIME)  # type: ignore[index]

        @block.Expression(time)
        def outflow(_: PyomoBlock, t: float) -> Expr:
            return block.dilution_rate[t] * block.mass[t]

        @block.Expression(time)
        def overflow_share(_: PyomoBlock, t: float) -> Expr:
            if self.capacity is None:
                return 0.0
            room = (self.capacity[t] - block.mass[t]) / RESPONSE_TIME + block.outflow[t]
            return clipped((block.inflow[t] - room) / maximum(block.inflow[t], sheet.inlet().flow_floor), 0.0, 1.0)

        @block.Constraint(time)
        def mass_balance(_: PyomoBlock, t: float) -> Expr:
            return block.accumulation[t] == (1 - block.overflow_share[t]) * block.inflow[t] - block.outflow[t]

        self._add_layers(block, sheet, lambda key, t: (1 - block.overflow_share[t]) * arriving(key, t))
        sheet.send(lambda key, t: block.layer_outflow[key, sheet.structure.layers - 1, t])
        sheet.send(lambda key, t: block.overflow_share[t] * arriving(key, t), "overflow")
        self._initialise(block, sheet)
        self._report(block, sheet, demand)

    def _add_layers(self, block: PyomoBlock, sheet: UnitBuilder, admitted: KeyRule) -> None:
        """Add each key's balances. `content[key, layer, 0]` is its mass in a layer, and the other modes its profile."""
        time, keys, count = sheet.time, sheet.inlet().keys, sheet.structure.layers
        layers, modes = range(count), range(sheet.structure.modes)
        mass_floor = MASS_FLOOR * sheet.derived["mass_scale"]
        block.content = Var(keys, layers, modes, time)
        block.content_change = DerivativeVar(block.content, wrt=time)

        @block.Expression(range(count + 1), time)
        def speed(_: PyomoBlock, face: int, t: float) -> Expr:
            # Fᵢ/(M/n): the layers that pass the top of layer `face` in unit time.
            filling_rate = (1 - block.overflow_share[t]) * block.inflow[t] / maximum(block.mass[t], mass_floor)
            return (count - face) * maximum(filling_rate, 0.0) + face * block.dilution_rate[t]

        @block.Expression(keys, layers, time)
        def at_bottom(_: PyomoBlock, key: str, layer: int, t: float) -> Expr:
            return sum(block.content[key, layer, mode, t] for mode in modes)

        @block.Expression(keys, layers, time)
        def layer_outflow(_: PyomoBlock, key: str, layer: int, t: float) -> Expr:
            return block.speed[layer + 1, t] * block.at_bottom[key, layer, t]

        @block.Constraint(keys, layers, modes, time)
        def layer_balance(_: PyomoBlock, key: str, layer: int, j: int, t: float) -> Expr:
            inflow = block.layer_outflow[key, layer - 1, t] if layer else admitted(key, t)
            change = (-1) ** j * inflow - block.layer_outflow[key, layer, t]
            for face, weights in zip((layer, layer + 1), _ADVECTION, strict=True) if j else ():
                change += block.speed[face, t] * sum(w * block.content[key, layer, k, t] for k, w in weights[j])
            fading = DAMPING[j] * (block.speed[layer, t] + block.speed[layer + 1, t]) / 2
            return (
                block.content_change[key, layer, j, t]
                == (2 * j + 1) * change - fading * block.content[key, layer, j, t]
            )

    def _add_arrivals(self, block: PyomoBlock, sheet: UnitBuilder) -> KeyRule:
        """The inflow with any pulses. Each pours in over a moment, so that the layers keep their equal masses."""
        inlet, pulsed, now = sheet.inlet(), sheet.structure.pulsed_keys, sheet.now
        if not pulsed:
            return inlet.get
        block.falling = Var(pulsed, sheet.time)
        block.falling_change = DerivativeVar(block.falling, wrt=sheet.time)

        @block.Constraint(pulsed, sheet.time)
        def pouring(_: PyomoBlock, key: str, t: float) -> Expr:
            return block.falling_change[key, t] == -block.falling[key, t] / RESPONSE_TIME

        for key in pulsed:
            start_at(sheet, block.falling[key, now], 0.0, scale=1e-3 * sheet.derived["mass_scale"])
        sheet.takes_pulses(lambda key: [(block.falling[key, now], 1.0)])
        return lambda key, t: inlet.get(key, t) + (block.falling[key, t] / RESPONSE_TIME if key in pulsed else 0.0)

    # Initialisation and results

    def _initialise(self, block: PyomoBlock, sheet: UnitBuilder) -> None:
        """Nothing determines a steady level, so it starts at `holdup`, and is uniform."""
        inlet, now, size, count = sheet.inlet(), sheet.now, sheet.derived["mass_scale"], sheet.structure.layers
        residence_time = self.holdup[now] / maximum(inlet.total(now), inlet.flow_floor)
        steady = {key: residence_time * inlet.get(key, now) for key in inlet.keys}
        stated = self.initial.override(steady, now) if self.initial else {}
        start_at(sheet, block.mass[now], residence_time * inlet.total(now), scale=size)
        if stated:
            sheet.initially(block.mass[now], sum(stated[key] for key in mass_keys(stated)))
        for key in inlet.keys:
            scale = typical_amount(sheet, key, size / count)
            for layer in range(count):
                for mode in range(sheet.structure.modes):
                    state = block.content[key, layer, mode, now]
                    start_at(sheet, state, 0.0 if mode else steady[key] / count, scale=scale)
                if stated:
                    sheet.initially(block.content[key, layer, 0, now], stated[key] / count)

    def _report(self, block: PyomoBlock, sheet: UnitBuilder, demand: Expr) -> None:
        structure, size, keys = sheet.structure, sheet.derived["mass_scale"], mass_keys(sheet.inlet().keys)
        last, capacity = structure.layers - 1, self.capacity
        # A stopped press draws nothing, whatever a controller asks of it.
        setting = demand if self.outflow is None else self.outflow

        def in_layers(key: str, t: float) -> Expr:
            return sum(block.content[key, layer, 0, t] for layer in range(structure.layers))

        def at_outlet(key: str, t: float) -> Expr:
            """The amount in a unit mass of what is about to leave, which a press needs while nothing flows too."""
            return block.at_bottom[key, last, t] * structure.layers / maximum(block.mass[t], MASS_FLOOR * size)

        def is_resolved(t: float) -> Expr:
            curvatures = (
                abs(block.content[key, last, 2, t]) * structure.layers / (abs(in_layers(key, t)) + 1e-4 * size)
                for key in keys
            )
            return sum(maximum(curvature - NOTABLE_CURVATURE, 0.0) for curvature in curvatures) <= 0

        sheet.holds(lambda key, t: in_layers(key, t) + (block.falling[key, t] if key in structure.pulsed_keys else 0.0))
        sheet.report("holdup", lambda t: block.mass[t])
        sheet.report("inflow", lambda t: block.inflow[t])
        sheet.report("outflow_setting", lambda t: setting[t])
        sheet.integral("overflowed", lambda t: block.overflow_share[t] * block.inflow[t], scale=size)
        sheet.integral("shortfall", lambda t: maximum(demand[t] - block.mass[t] / RESPONSE_TIME, 0.0), scale=size)
        if capacity is not None:
            sheet.report("level", lambda t: block.mass[t] / capacity[t])
        for key in sheet.inlet().keys:
            sheet.report(f"at_outlet.{key}", partial(at_outlet, key))
        if structure.modes > 1:
            sheet.warn_unless(
                is_resolved,
                "its layers round off a sharp change of composition (raise `layers`, or give `n` if the hopper mixes)",
            )

    def results(self, context: UnitContext) -> Mapping[str, Reading]:
        return {key: reading for key, reading in self.readings.items() if key != "level" or self.capacity is not None}

    # Its place in the plant

    @property
    def first_in_first_out(self) -> bool:
        return self.n is None

    def drawing_press(self, context: UnitContext) -> str | None:
        """The name of the press that draws from it, if one does."""
        name = (self.destinations()["outlet"] or "").partition(".")[0]
        return name if getattr(context.scenario.plant.units.get(name), "draws", False) else None

    def structure(self, context: UnitContext) -> HopperStructure:
        layers, modes = (self.layers, MODES) if self.n is None else (self.n, 1)
        press = self.drawing_press(context)
        return HopperStructure(int(layers), modes, press, context.pulsed_keys)

    def derived(self, context: UnitContext) -> Mapping[str, float]:
        stated = self.initial and self.initial.holdup
        return {"mass_scale": float(max(self.holdup, stated or 0.0) or self.capacity or 100 * context.flow_scale)}

    def time_scale(self, context: UnitContext) -> float | None:
        return self.derived(context)["mass_scale"] / context.flow_scale / (self.n or self.layers)

    # Checks and findings

    def check_parameters(self) -> Iterator[Problem]:
        for key, mass in (("holdup", self.holdup), ("initial.holdup", self.initial and self.initial.holdup)):
            if mass and self.capacity and mass > self.capacity:
                yield Problem(
                    key, f"{show(mass, mass.unit)} is more than the capacity, {show(self.capacity, mass.unit)}"
                )
        if self.n is not None and "layers" in self.model_fields_set:
            yield Problem("layers", "is for a hopper that is first in, first out; give n or layers, not both")

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        press = self.drawing_press(context)
        if press and self.outflow is not None:
            yield Problem("outflow", f"{quoted(press)} draws what its turret demands; remove one of the two")
        if not (press or context.is_driven("outflow")) and self.outflow is None:
            advice = "give it, or a level controller, or send the hopper straight to a press that has a turret_speed"
            yield Problem("outflow", f"is missing; {advice}")
        if self.initial:
            yield from self.initial.check_in_plant(context)

    def review(self, trajectory: Trajectory, context: UnitContext) -> Review:
        name, time = context.name, trajectory.time
        holdup, overflowed, shortfall = (trajectory[f"{name}.{key}"] for key in ("holdup", "overflowed", "shortfall"))
        notable, press, warnings = 1e-6 * self.derived(context)["mass_scale"], self.drawing_press(context), []
        if self.holdup and not self.initial and holdup[0] < self.holdup / 2:
            cause = "the run starts empty" if context.scenario.start == "empty" else "nothing flows in at the start"
            warnings.append(f"{name}: {cause}, so it does not start at its holdup; `initial` gives it one.")
        if shortfall[-1] > notable:
            warnings.append(
                f"{name}: it runs empty by {show_time(time[np.argmax(shortfall > notable)])}, and "
                f"{f'{press} is starved' if press else 'its outflow falls short'} of {show(shortfall[-1], 'kg', 3)}."
            )
        if overflowed[-1] > notable:
            warnings.append(
                f"{name}: it overflows by {show_time(time[np.argmax(overflowed > notable)])}, and loses "
                f"{show(overflowed[-1], 'kg', 3)} in all."
            )
        span = " to ".join(dict.fromkeys(show(max(end(holdup), 0.0), "kg", 3) for end in (np.min, np.max)))
        metrics = {"overflowed": Metric(overflowed[-1], "kg"), "shortfall": Metric(shortfall[-1], "kg")}
        return Review(metrics, (f"{name} holds {span}.",), tuple(warnings))


def _advection_weights() -> list[list[list[tuple[int, float]]]]:
    """For the top and the bottom face, and each mode j, the modes k and their weights ∫ share(x)·Pₖ·dPⱼ/dx dx.

    The speed at the depth x within a layer has the share 1 − x of that at the top, and x of that at the bottom.
    """
    basis = [Legendre.basis(mode, domain=[0, 1]) for mode in range(MODES)]
    depth = Legendre.identity(domain=[0, 1])
    return [
        [
            [(k, round(float((share * basis[k] * basis[j].deriv()).integ(lbnd=0)(1.0)), 14)) for k in range(j + 1)]
            for j in range(MODES)
        ]
        for share in (1 - depth, depth)
    ]


_ADVECTION = _advection_weights()
