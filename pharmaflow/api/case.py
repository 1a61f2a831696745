"""The public Case, and `load`, which opens one."""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pharmaflow.api.result import Result
from pharmaflow.errors import errors_in_source, quoted

if TYPE_CHECKING:
    from pharmaflow.api.simulator import Simulator
    from pharmaflow.case.validation import ValidatedCase
    from pharmaflow.flowsheet.aliases import PyomoBlock


class Case:
    """A validated case. It is immutable: `set` returns a changed copy."""

    def __init__(self, description: "ValidatedCase") -> None:
        self._validated = description

    @property
    def title(self) -> str:
        return self._validated.title

    @property
    def tags(self) -> list[str]:
        """The name of every result."""
        return list(self._validated.scenario.readings)

    @property
    def parameters(self) -> dict[str, float]:
        """Every numeric parameter by its path, in SI."""
        return {path: float(value) for path, value in self._validated.scenario.numbers.items()}

    def set(self, values: Mapping[str, Any]) -> "Case":
        """A copy with these paths changed, such as {"blender1.speed": "400 rpm"}. None removes a key."""
        return Case(self._validated.changed(values).checked())

    def _with_route(self, route: str | None) -> "ValidatedCase":
        return self._validated.changed({"run.route": route}) if route else self._validated

    def check(self) -> Result:
        """Build the equations without solving them, and list the tags and parameters."""
        from pharmaflow.report.check import build_document
        from pharmaflow.scenarios.check import check_case

        check = check_case(self._validated)
        return Result(check, build_document(check))

    def run(self, *, route: str | None = None) -> Result:
        """Simulate; with `[[data]]`, replay the logs and score the prediction."""
        from pharmaflow.report.run.document import build_document
        from pharmaflow.scenarios.simulation import run_case

        simulation = run_case(self._with_route(route))
        return Result(simulation, build_document(simulation))

    def simulator(
        self, inputs: Iterable[str] | None = None, *, resume: str | PathLike[str] | None = None, trends: bool = True
    ) -> "Simulator":
        """Start to step the case: `case.simulator(inputs=["api.rate"]).step("1 s", {"api.rate": "2 kg/h"})`.

        `inputs` are the paths that a step may set. `resume` is a file that a simulator of this case has saved, which
        gives the other two arguments. With `trends=False`, memory stays flat and the result has only the totals.
        """
        from pharmaflow.api.simulator import Simulator
        from pharmaflow.scenarios.simulator import saved_state, simulator

        with errors_in_source(self._validated.origin.name):
            if resume is not None:
                return Simulator(saved_state.resume(Path(resume), self._validated, inputs))
            return Simulator(simulator.Simulator(self._validated, inputs or (), trends=trends))

    def show_rtd(self, **options: Any) -> Result:
        """The line's RTD, funnel plots, filterability and sampling advice, with the options of `rtd show`."""
        from pharmaflow.report.rtd.show import build_document
        from pharmaflow.scenarios.rtd_design.analysis import analyse_line

        analysis = analyse_line(self._validated, **options)
        return Result(analysis, build_document(analysis))

    def estimate(self, *, route: str | None = None, **options: Any) -> Result:
        """Fit the `[estimate]` parameters to the data."""
        from pharmaflow.report.estimate.document import build_document
        from pharmaflow.scenarios.estimate import estimate_parameters

        estimation = estimate_parameters(self._with_route(route), **options)
        return Result(estimation, build_document(estimation))

    def fit_campaign(self) -> Result:
        """Fit the pulse tests of `[campaign]` unit by unit, and then each unit's law."""
        from pharmaflow.estimation.campaign.hurley import fit_campaign
        from pharmaflow.report.rtd.campaign import build_document

        campaign = fit_campaign(self._validated)
        return Result(campaign, build_document(campaign))

    def trace(self, **options: Any) -> Result:
        """Where a lot or a period of feeding went, or where product came from, with the options of `trace`."""
        from pharmaflow.report.trace import build_document
        from pharmaflow.scenarios.genealogy.trace import trace_material

        trace = trace_material(self._validated, **options)
        return Result(trace, build_document(trace))

    def optimise(self, *, route: str | None = None, **options: Any) -> Result:
        """Solve `[optimise]`."""
        from pharmaflow.report.optimise.document import build_document
        from pharmaflow.scenarios.optimise.solution import optimise

        solution = optimise(self._with_route(route), **options)
        return Result(solution, build_document(solution))

    optimize = optimise

    def study(self, *, route: str | None = None, **options: Any) -> Result:
        """Run `[study]`. `out` is a folder to save runs in as they arrive; `workers` and `scheduler` share them out."""
        from pharmaflow.report.study.document import build_document
        from pharmaflow.scenarios.study.analysis import analyse_study

        analysis = analyse_study(self._with_route(route), **options)
        return Result(analysis, build_document(analysis))

    def to_pyomo(self) -> "PyomoBlock":
        """An ordinary Pyomo DAE model in SI, with its start fixed. `model.tags[tag, t]` are its results."""
        from pharmaflow.flowsheet.model.spec import ModelSpec
        from pharmaflow.flowsheet.solve.to_pyomo import pyomo_model

        with errors_in_source(self._validated.origin.name):
            return pyomo_model(ModelSpec(self._validated.scenario)).model

    def __repr__(self) -> str:
        return f"<Case {quoted(self.title)}>"


def load(
    case: str | PathLike[str], *, set: Mapping[str, Any] | None = None, plugins: Iterable[str | PathLike[str]] = ()
) -> Case:
    """Open a case file or a shipped example. `set` changes it before it is checked; `plugins` define units."""
    from pharmaflow.case import validation

    return Case(validation.load(case, set or {}, [plugins] if isinstance(plugins, str | PathLike) else plugins))
