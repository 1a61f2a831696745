"""A case whose equations are built and counted, but not solved."""

from dataclasses import dataclass

from pharmaflow.case.validation import ValidatedCase
from pharmaflow.errors import errors_in_source
from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.solve.compile.system import compile_system
from pharmaflow.flowsheet.solve.outputs import check_inputs
from pharmaflow.flowsheet.solve.routes import select_route


@dataclass(frozen=True, eq=False)
class CaseCheck:
    """The route that would solve a case, and the size of its model at one instant."""

    case: ValidatedCase
    route: str
    unknowns: int
    equations: int
    warnings: list[str]

    @property
    def degrees_of_freedom(self) -> int:
        return self.unknowns - self.equations


def check_case(case: ValidatedCase) -> CaseCheck:
    """Build and compile the model, so that any fault in it is found before a run."""
    scenario = case.scenario
    with errors_in_source(case.origin.name):
        route = select_route(scenario, case.route)
        spec = ModelSpec(scenario, convolved=route == "convolve")
        system = compile_system(spec)
        warnings = [*case.warnings, *scenario.warnings(), *check_inputs(system, spec)]
    unknowns, equations = system.size
    return CaseCheck(case, route, unknowns, equations, warnings)
