"""The tablet press."""

from collections.abc import Iterator, Mapping
from typing import Annotated, ClassVar

import numpy as np

from pharmaflow.errors import Problem, quoted, suggest
from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.model.builder import UnitBuilder
from pharmaflow.flowsheet.signals import amount_while_positive
from pharmaflow.flowsheet.streams import components_in
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Metric, NominalRtd, Reading, Review
from pharmaflow.parameters import Measure
from pharmaflow.quantities import Quantity, show, show_time
from pharmaflow.units.balances.rtd_unit import RtdStructure, RtdUnit
from pharmaflow.units.tables.residence import Residence

_Mass = Annotated[Quantity, Measure("mg", above=0)]
_Limit = Annotated[Quantity, Measure("%", least=0, constant=True)]


class TabletPress(RtdUnit):
    """A tablet press, which turns the blend into tablets of one mass.

        tablet_rate = outflow/tablet_mass
        potency = fraction·tablet_mass/label_claim

    With an `rtd`, the blend first passes a feed frame that has the blender's balance. Without one, outflow = inflow.

    >>> import pharmaflow as pf
    >>> press = pf.TabletPress(component="api", tablet_mass="250 mg", label_claim="25 mg", spec=["85 %", "115 %"])
    """

    type_name = "tablet-press"
    readings: ClassVar[Mapping[str, Reading]] = {
        "potency": Reading("%", "The active ingredient in a tablet, as a share of the label claim", True, least=0),
        "tablet_rate": Reading("1/h", "Tablets made in unit time", True, least=0),
    }

    tablet_mass: _Mass
    """The mass of one tablet."""
    component: str
    """The active ingredient."""
    label_claim: _Mass
    """The mass of it that one tablet should hold."""
    spec: tuple[_Limit, _Limit] | None = None
    """The lowest and highest potency in specification, such as ["85 %", "115 %"]."""
    rtd: Residence | None = None  # type: ignore[assignment]
    """The feed frame's distribution, if that is not a unit of its own. Without it, the press holds nothing."""

    def build(self, block: PyomoBlock, sheet: UnitBuilder) -> None:
        if self.rtd:
            super().build(block, sheet)
        else:
            sheet.send(sheet.inlet().get)
        outlet = sheet.outlet()

        def potency(t: float) -> Expr:
            return outlet.fraction(self.component, t) * self.tablet_mass[t] / self.label_claim[t]

        sheet.report("potency", potency, where=outlet.total)
        sheet.report("tablet_rate", lambda t: outlet.total(t) / self.tablet_mass[t])

    def results(self, context: UnitContext) -> Mapping[str, Reading]:
        return {**self.readings, **(RtdUnit.readings if self.rtd else {})}

    def check_parameters(self) -> Iterator[Problem]:
        if self.label_claim > self.tablet_mass:
            yield Problem("label_claim", "is more than the whole tablet's mass")
        if self.spec and self.spec[0] >= self.spec[1]:
            yield Problem("spec", "must give the lower limit first")
        if self.initial and not self.rtd:
            yield Problem("initial", "a press with no rtd holds nothing")
        yield from super().check_parameters() if self.rtd else ()

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        if self.component not in (present := components_in(context.keys)):
            yield Problem(
                "component", f"{quoted(self.component)} does not reach the press{suggest(self.component, present)}"
            )
        yield from super().check_in_plant(context) if self.rtd else ()

    def reads(self) -> dict[str, str]:
        return super().reads() if self.rtd else {}

    def structure(self, context: UnitContext) -> RtdStructure | None:  # type: ignore[override]
        return super().structure(context) if self.rtd else None

    def nominal_rtd(self, context: UnitContext) -> NominalRtd | None:
        return super().nominal_rtd(context) if self.rtd else None

    def review(self, trajectory: Trajectory, context: UnitContext) -> Review:
        name, time = context.name, trajectory.time
        potency, rate = trajectory[f"{name}.potency"], trajectory[f"{name}.tablet_rate"]
        warnings = super().review(trajectory, context).warnings if self.rtd else ()
        tablets = float(np.trapezoid(rate, time))
        metrics = {"tablets": Metric(tablets, "")}
        if np.isnan(potency).all():
            return Review(metrics, (f"{name} made no tablets.",), warnings)
        low, high = int(np.nanargmin(potency)), int(np.nanargmax(potency))
        metrics |= {"lowest_potency": Metric(potency[low], "%"), "highest_potency": Metric(potency[high], "%")}
        lowest, highest = show(potency[low], "%"), show(potency[high], "%")
        spread = f"from {lowest} (at {show_time(time[low])}) to {highest} (at {show_time(time[high])})"
        potencies = f"all at {lowest}" if lowest == highest else spread
        findings = [f"{name} made {tablets:,.0f} tablets, {potencies} of label claim."]
        if self.spec:
            excess = np.nan_to_num(np.maximum(self.spec[0] - potency, potency - self.spec[1]), nan=-1.0) - 1e-9
            outside = amount_while_positive(excess, rate, time)
            metrics["out_of_spec"] = Metric(outside, "")
            limits = f"{show(self.spec[0], '%')} to {show(self.spec[1], '%')}"
            count = f"About {outside:,.0f} of them ({show(outside / tablets, '%', 3)})" if outside else "None of them"
            findings.append(f"{count} {'are' if outside else 'is'} predicted to lie outside {limits}.")
        return Review(metrics, tuple(findings), warnings)
