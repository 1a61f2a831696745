"""The outcome of `pharmaflow run`: a run, and the genealogy of its product if the case has lots or batches."""

from dataclasses import dataclass
from functools import cached_property

from pharmaflow.case.validation import ValidatedCase
from pharmaflow.flowsheet.solve.steady_flows import with_steady_flows
from pharmaflow.rtd.base import RTD
from pharmaflow.scenarios.charges import ChargeRecord, list_charges
from pharmaflow.scenarios.genealogy.genealogy import Genealogy
from pharmaflow.scenarios.genealogy.lots import changes_lots
from pharmaflow.scenarios.genealogy.tracker import simulate_with_lots
from pharmaflow.scenarios.run import Run, simulate
from pharmaflow.scenarios.size_distributions import SizeHistory, solve_size_distributions


@dataclass(frozen=True, eq=False)
class Simulation:
    """A run, with its genealogy if lots were traced."""

    run: Run
    genealogy: Genealogy | None = None

    @cached_property
    def initial_rtds(self) -> dict[str, RTD]:
        """The RTD of each unit that holds moving material at the start. The first use solves for the steady flows."""
        return {
            name: nominal.rtd
            for name, context in with_steady_flows(self.run.case.scenario).contexts.items()
            if (nominal := context.nominal_rtd) and not nominal.stopped and "holdup" in context.readings
        }

    @cached_property
    def charges(self) -> list[ChargeRecord]:
        """Those of the batch steps."""
        return list(list_charges(self.run, self.genealogy))

    @cached_property
    def size_distributions(self) -> list[SizeHistory]:
        """Those of the units that have size classes. The first use solves for them."""
        return solve_size_distributions(self.run)


def run_case(case: ValidatedCase) -> Simulation:
    """Simulate a case. Lots are traced if it has a `[trace]` table, or if a feeder changes lots."""
    tracing = "trace" in case.table or changes_lots(case.scenario)
    return Simulation(*simulate_with_lots(case)) if tracing else Simulation(simulate(case))
