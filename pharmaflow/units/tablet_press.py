"""The tablet press. The laws of compaction are in tables/compaction.py."""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, ClassVar, NamedTuple

import numpy as np

from pharmaflow.errors import Problem, collect_problems, quoted, suggest
from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.functions import choose, maximum
from pharmaflow.flowsheet.model.builder import KeyRule, Rule, UnitBuilder
from pharmaflow.flowsheet.operating_state import IDLE
from pharmaflow.flowsheet.signals import amount_while_positive, interval_integrals
from pharmaflow.flowsheet.streams import components_in
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Metric, NominalRtd, Reading, Review
from pharmaflow.parameters import Measure, Switch
from pharmaflow.quantities import Quantity, show, show_time
from pharmaflow.rtd.galerkin import MODES
from pharmaflow.units.balances.bulk import blend_density
from pharmaflow.units.balances.rtd_unit import RtdStructure, RtdUnit
from pharmaflow.units.balances.volumes import check_property
from pharmaflow.units.surge_hopper import SurgeHopper
from pharmaflow.units.tables.compaction import Die, Heckel, Length, Strength
from pharmaflow.units.tables.residence import Residence
from pharmaflow.units.tables.residence_laws import STANDSTILL

COUNTING_MASS = ":tablet_mass"
"""An internal tag for counting tablets: the `tablet_mass` of a die, but never empty."""
_Mass = Annotated[Quantity, Measure("mg", above=0)]
_Limit = Annotated[Quantity, Measure("%", least=0, constant=True)]


class Supply(NamedTuple):
    """The surge hopper that a press draws from."""

    hopper: str
    is_controlled: bool
    """Whether a controller sets the hopper's outflow, and so the turret's speed."""


class TabletPress(RtdUnit):
    """A rotary tablet press.

        tablet_rate = outflow/tablet_mass
        potency = fraction·tablet_mass/label_claim

    With `stations`, it draws stations·turret_speed·tablet_mass from the surge hopper before it. Otherwise it takes
    whatever arrives. With an `rtd`, the blend first passes a feed frame that has the blender's balance.

    With a `die` of area A and diameter d, the tablet follows from the blend's mass fractions wᵢ and the `thickness` h:

        tablet_mass = A·fill_depth/Σ(wᵢ/bulk_densityᵢ)
        porosity = 1 − tablet_mass·Σ(wᵢ/densityᵢ)/(A·h)
        force = A·yield_pressure·(ln(1/porosity) − intercept)        Heckel
        tensile_strength = zero_porosity·exp(−decay·porosity)        Ryshkewitch and Duckworth
        hardness = tensile_strength·π·d·h/2                          Fell and Newton

    >>> import pharmaflow as pf
    >>> press = pf.TabletPress(component="api", label_claim="400 mg", die={"diameter": "10 mm", "fill_depth": "10 mm"})
    >>> line = pf.Flowsheet(components={"api": {"bulk_density": "500 kg/m^3"}})
    >>> line = line.add("api", pf.Feeder(component="api", rate="30 kg/h"), to="press").add("press", press)
    >>> print(line.run("10 s", outputs={"press.tablet_mass": "mg"}).table.iloc[-1, -1].round(1))
    392.7
    """

    type_name = "tablet-press"
    readings: ClassVar[Mapping[str, Reading]] = {
        "potency": Reading("%", "The active ingredient in a tablet, as a share of the label claim", True, least=0),
        "tablet_rate": Reading("1/h", "Tablets made in unit time", True, least=0),
        "draw": Reading("kg/h", "With `stations`: the mass flow that the turret demands", least=0),
        "turret_speed": Reading("rpm", "While a controller sets its hopper's outflow: the speed", True, least=0),
        "tablet_mass": Reading("mg", "With a `die`: the mass of one tablet", True, least=0),
        "porosity": Reading("%", "With a `thickness`: the pores' share of the tablet's volume", least=0, most=1),
        "force": Reading("kN", "With `heckel`: the main compression force", True, least=0),
        "tensile_strength": Reading("MPa", "With `strength`: the tablet's tensile strength", least=0),
        "hardness": Reading("N", "With `strength`: the force that breaks a tablet across its diameter", True, least=0),
    }

    tablet_mass: _Mass | None = None
    """The mass of one tablet, unless a `die` gives it."""
    component: str
    """The active ingredient."""
    label_claim: _Mass
    """The mass of it that one tablet should hold."""
    spec: tuple[_Limit, _Limit] | None = None
    """The lowest and highest potency in specification, such as ["85 %", "115 %"]."""
    rtd: Residence | None = None  # type: ignore[assignment]
    """The feed frame's distribution, if that is not a unit of its own. Without it, the press holds nothing.
    In a press that draws, the frame stays full: it holds `holdup`, or `mean` times the flow at the start."""
    stations: Annotated[Quantity, Measure("", least=1, constant=True, whole=True)] | None = None
    """The tablets made in one turn of the turret. With it, the press draws from the surge hopper before it."""
    turret_speed: Annotated[Quantity, Measure("rpm", least=0)] | None = None
    """The turret's speed. A level controller on the hopper overrides it."""
    stopped: Annotated[bool, Switch()] = False
    """While true, the turret stands still, whatever its speed is set to."""
    die: Die | None = None
    """In place of `tablet_mass`, which then follows from the components' `bulk_density`."""
    thickness: Length | None = None
    """The tablet's thickness. With the components' `density`, it gives the porosity."""
    heckel: Heckel | None = None
    """Gives the `force`."""
    strength: Strength | None = None
    """Gives the `tensile_strength` and the `hardness`."""

    # The equations

    def build(self, block: PyomoBlock, sheet: UnitBuilder) -> None:
        outlet = sheet.outlet()
        if not self.rtd:
            sheet.send(sheet.inlet().get)
        elif self.draws:
            self._add_full_feed_frame(sheet)
        else:
            super().build(block, sheet)

        @block.Expression(sheet.time)
        def tablet(_: PyomoBlock, t: float) -> Expr:
            if not self.die:
                return self.tablet_mass[t]  # type: ignore[index]
            return self.die.area(t) * self.die.fill_depth[t] * self._bulk_density_at_die(sheet, t)

        def potency(t: float) -> Expr:
            return outlet.fraction(self.component, t) * block.tablet[t] / self.label_claim[t]

        sheet.report("potency", potency, where=outlet.total)
        sheet.report("tablet_rate", lambda t: outlet.total(t) / block.tablet[t])
        if self.stations is not None:
            self._add_turret(sheet, lambda t: self.stations[t] * block.tablet[t])  # type: ignore[index]
        if self.die:
            sheet.report("tablet_mass", lambda t: block.tablet[t], where=outlet.total)
            sheet.report(COUNTING_MASS, lambda t: block.tablet[t])
        if self.die and self.thickness is not None:
            self._add_compaction(block, sheet, self.die, self.thickness)

    def _add_turret(self, sheet: UnitBuilder, mass_per_turn: Rule) -> None:
        """Give the hopper its demand, as the tag `draw`."""
        supply: Supply = sheet.structure
        setting = sheet.read(f"{supply.hopper}.outflow") if supply.is_controlled else None

        def draw(t: float) -> Expr:
            demand = self.turret_speed[t] * mass_per_turn(t) if setting is None else setting[t]  # type: ignore[index]
            return (1 - self.stopped[t]) * demand  # type: ignore[index]

        sheet.report("draw", draw)
        if supply.is_controlled:
            sheet.report("turret_speed", lambda t: draw(t) / mass_per_turn(t))

    def _add_compaction(self, block: PyomoBlock, sheet: UnitBuilder, die: Die, thickness: Quantity) -> None:
        outlet, heckel, strength = sheet.outlet(), self.heckel, self.strength

        @block.Expression(sheet.time)
        def porosity(_: PyomoBlock, t: float) -> Expr:
            flows = {key: outlet.get(key, t) for key in outlet.keys}
            solid_volume = block.tablet[t] / blend_density(sheet, "density", flows, outlet.flow_floor, t)
            return 1 - solid_volume / (die.area(t) * thickness[t])

        def while_running(amount: Rule) -> Rule:
            return lambda t: choose(outlet.total(t) >= IDLE * sheet.flow_scale, amount(t), 1.0) > 0

        sheet.report("porosity", lambda t: block.porosity[t], where=outlet.total)
        sheet.require(
            while_running(lambda t: block.porosity[t]),
            "thickness",
            "is too small for what fills the die: the tablet would be denser than its solids",
        )
        if heckel:
            sheet.report("force", lambda t: heckel.pressure(block.porosity[t], t) * die.area(t), where=outlet.total)
            sheet.warn_unless(
                while_running(lambda t: heckel.pressure(block.porosity[t], t)),
                "the tablet is more porous than Heckel's law has it at no pressure, so the force is given as zero",
            )
        if strength:

            def tensile_strength(t: float) -> Expr:
                return strength.tensile_strength(block.porosity[t], t)

            def hardness(t: float) -> Expr:
                return tensile_strength(t) * math.pi * die.diameter[t] * thickness[t] / 2

            sheet.report("tensile_strength", tensile_strength, where=outlet.total)
            sheet.report("hardness", hardness, where=outlet.total)

    def _add_full_feed_frame(self, sheet: UnitBuilder) -> None:
        """A frame of constant hold-up passes on just what is drawn, and keeps its contents through a stop."""
        inlet, now, holdup = sheet.inlet(), sheet.now, sheet.derived["frame_holdup"]
        at_outlet = {key: sheet.read(f"{sheet.structure.hopper}.at_outlet.{key}") for key in inlet.keys}

        def mean(t: float) -> Expr:
            return holdup / maximum(inlet.total(t), STANDSTILL)

        def content(key: str) -> Expr:
            return sheet.derived["starts_full"] * holdup * at_outlet[key][now]

        initial = self.initial and (lambda steady: self.initial.override(steady, now))
        frame = sheet.transport(inlet.keys, inlet.get, mean, content=content, initial=initial)
        sheet.send(lambda key, t: frame.outflow[key, t])
        sheet.report("mean_residence_time", mean, where=inlet.total)

    def _bulk_density_at_die(self, sheet: UnitBuilder, t: float) -> Expr:
        """A press that draws takes it from what is held, since the flows depend on it."""
        outlet = sheet.outlet()
        if not self.draws:
            flows = {key: outlet.get(key, t) for key in outlet.keys}
            return blend_density(sheet, "bulk_density", flows, outlet.flow_floor, t)
        at_hopper = {key: sheet.read(f"{sheet.structure.hopper}.at_outlet.{key}")[t] for key in outlet.keys}
        in_hopper = blend_density(sheet, "bulk_density", at_hopper, 1e-6, t)
        if not self.rtd:
            return in_hopper
        at_die = {key: _about_to_leave(sheet)(key, t) for key in outlet.keys}
        return blend_density(sheet, "bulk_density", at_die, 1e-6 * sheet.derived["frame_holdup"], t, in_hopper)

    # Its place in the plant

    @property
    def draws(self) -> bool:
        return self.stations is not None

    def _find_supply(self, context: UnitContext) -> Supply | None:
        """None unless all that it is fed comes straight from one surge hopper."""
        scenario, links = context.scenario, context.scenario.plant.arriving[context.name]
        if len(links) == 1 and links[0].outlet == "outlet":
            hopper = scenario.contexts[links[0].source]
            return Supply(hopper.name, hopper.is_driven("outflow")) if isinstance(hopper.unit, SurgeHopper) else None
        return None

    def results(self, context: UnitContext) -> Mapping[str, Reading]:
        supply = self._find_supply(context) if self.draws else None
        given = {
            "draw": self.draws,
            "turret_speed": supply and supply.is_controlled,
            "tablet_mass": self.die,
            "porosity": self.thickness,
            "force": self.heckel,
            "tensile_strength": self.strength,
            "hardness": self.strength,
        }
        own = {key: reading for key, reading in self.readings.items() if given.get(key, True)}
        return {**own, **(RtdUnit.readings if self.rtd else {})}

    def reads(self) -> dict[str, str]:
        return super().reads() if self.rtd else {}

    def structure(self, context: UnitContext) -> RtdStructure | Supply | None:  # type: ignore[override]
        if self.draws:
            return self._find_supply(context)
        return super().structure(context) if self.rtd else None

    def shape_follows_flow(self) -> bool:
        return super().shape_follows_flow() or bool(self.draws and self.rtd and not self.rtd.holdup)

    def _design_flow(self, context: UnitContext) -> float:
        """The flow at which a full feed frame has its stated mean: that at the start, unless the press is idle then."""
        supply = self._find_supply(context)
        line_flow = context.scenario.contexts[supply.hopper].flow_scale if supply else context.flow_scale
        return context.inflow if context.inflow > IDLE * line_flow else line_flow

    def nominal_rtd(self, context: UnitContext) -> NominalRtd | None:
        if not (self.rtd and self.draws):
            return super().nominal_rtd(context) if self.rtd else None
        rtd, flow = self.rtd, self._design_flow(context)
        if rtd.law:
            return rtd.nominal_rtd(rtd.law.mean(flow, self.speed))
        return rtd.nominal_rtd(rtd.holdup / flow if rtd.holdup else None)

    def derived(self, context: UnitContext) -> Mapping[str, float]:
        if not (self.draws and context.nominal_rtd):
            return {}
        holdup = context.nominal_rtd.rtd.mean * self._design_flow(context)
        return {"frame_holdup": holdup, "starts_full": float(context.scenario.start == "steady")}

    # Checks and findings

    def check_parameters(self) -> Iterator[Problem]:
        if self.tablet_mass is None and not self.die:
            yield Problem("tablet_mass", "is missing; give it, or a die")
        if self.tablet_mass is not None and self.die:
            yield Problem("tablet_mass", "give tablet_mass or die, not both; with a die, the mass is a result")
        if self.tablet_mass is not None and self.label_claim > self.tablet_mass:
            yield Problem("label_claim", "is more than the whole tablet's mass")
        if self.spec and self.spec[0] >= self.spec[1]:
            yield Problem("spec", "must give the lower limit first")
        if self.initial and not self.rtd:
            yield Problem("initial", "a press with no rtd holds nothing")
        if not self.draws and (self.turret_speed is not None or self.stopped):
            yield Problem("stations", "is missing; without it the press has no turret, and takes whatever arrives")
        if not self.die and (self.thickness or self.heckel or self.strength):
            yield Problem("die", "is missing; thickness, heckel and strength need it in place of tablet_mass")
        elif self.thickness is None and (self.heckel or self.strength):
            yield Problem("thickness", "is missing; heckel and strength need the porosity that it gives")
        yield from super().check_parameters() if self.rtd else ()

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        if self.component not in (present := components_in(context.keys)):
            yield Problem(
                "component", f"{quoted(self.component)} does not reach the press{suggest(self.component, present)}"
            )
        if self.die:
            yield from check_property(context, "bulk_density", context.keys)
        if self.thickness is not None:
            yield from check_property(context, "density", context.keys)
        if self.draws:
            yield from self._check_turret(context)
            return
        if context.changes("stopped"):
            yield Problem("stations", "is missing; without it the press has no turret to stop")
        yield from super().check_in_plant(context) if self.rtd else ()

    def _check_turret(self, context: UnitContext) -> Iterator[Problem]:
        if not (supply := self._find_supply(context)):
            yield Problem(
                "turret_speed" if self.turret_speed is not None else "stations",
                "the press draws from no hopper; feed it from one surge-hopper alone, and give any feed frame's "
                "distribution as the press's rtd",
            )
            return
        if supply.is_controlled and context.changes("turret_speed"):
            controller = quoted(context.scenario.drivers[f"{supply.hopper}.outflow"])
            cause = f"has two drivers, since {controller} sets it; to stop the press, set {context.name}.stopped = true"
            yield Problem("turret_speed", cause)
        if self.turret_speed is None and not (supply.is_controlled or context.is_driven("turret_speed")):
            yield Problem("turret_speed", f"is missing; give it, or a level controller for {quoted(supply.hopper)}")
        for key in ("rtd.mean", "rtd.holdup", "rtd.delay", "speed"):
            if context.changes(key):
                yield Problem(key, "cannot change during a run; the feed frame of a press that draws stays full")
        problems: list[Problem] = []
        with collect_problems(problems, "rtd"):
            self.nominal_rtd(context)
        yield from problems
        yield from self.initial.check_in_plant(context) if self.initial else ()

    def review(self, trajectory: Trajectory, context: UnitContext) -> Review:
        name, time = context.name, trajectory.time
        potency, rate = trajectory[f"{name}.potency"], trajectory[f"{name}.tablet_rate"]
        warnings = super().review(trajectory, context).warnings if self.rtd and not self.draws else ()
        tablets = float(interval_integrals(time, rate).sum())
        metrics = {"tablets": Metric(tablets, "")}
        if np.isnan(potency).all():
            return Review(metrics, (f"{name} made no tablets.",), warnings)
        low, high = (int(np.argmax(potency == extreme.reduce(potency))) for extreme in (np.fmin, np.fmax))
        metrics |= {"lowest_potency": Metric(potency[low], "%"), "highest_potency": Metric(potency[high], "%")}
        lowest, highest = show(potency[low], "%"), show(potency[high], "%")
        spread = f"from {lowest} (at {show_time(time[low])}) to {highest} (at {show_time(time[high])})"
        potencies = f"all at {lowest}" if lowest == highest else spread
        findings = [f"{name} made {tablets:,.0f} tablets, {potencies} of label claim."]
        if self.spec:
            excess = np.fmax(np.maximum(self.spec[0] - potency, potency - self.spec[1]), -1.0) - 1e-9
            outside = amount_while_positive(excess, rate, time)
            metrics["out_of_spec"] = Metric(outside, "")
            limits = f"{show(self.spec[0], '%')} to {show(self.spec[1], '%')}"
            count = f"About {outside:,.0f} of them ({show(outside / tablets, '%', 3)})" if outside else "None of them"
            findings.append(f"{count} {'are' if outside else 'is'} predicted to lie outside {limits}.")
        return Review(metrics, tuple(findings), warnings)


def _about_to_leave(sheet: UnitBuilder) -> KeyRule:
    """Amounts in the proportions of the feed frame's outflow, which have a meaning while it stands still too."""
    frame, layout, number = sheet.block.transport, sheet.layout, sheet.derived
    assert layout is not None
    if layout.elements:
        return lambda key, t: sum(frame.plug_mass[key, layout.elements - 1, mode, t] for mode in range(MODES))
    return lambda key, t: sum(
        number[f"exit{i}"] * number[f"rate{i}"] * frame.tank_mass[key, i, t] for i in layout.exits
    )
