"""A scenario split into its structure, which decides the equations, and its numbers, which do not."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

from pharmaflow.errors import InputError, Problem, collecting
from pharmaflow.flowsheet import limits
from pharmaflow.flowsheet.network import Network, network
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.parameters import Label
from pharmaflow.rtd.galerkin import MODES


@dataclass(frozen=True, eq=False)
class Blueprint:
    scenario: Scenario
    convolved: bool = False
    """Whether RTDs are left out of the equations, for the `convolve` route."""

    @cached_property
    def networks(self) -> dict[str, Network]:
        made: dict[str, Network] = {}
        problems: list[Problem] = []
        states = 0
        for name, site in self.scenario.sites.items():
            with collecting(problems, self.scenario.plant.key(name)):
                if site.passage and not self.convolved:
                    made[name] = network(site, site.passage)
                    states += (made[name].layout.tanks + MODES * made[name].layout.elements) * max(len(site.keys), 1)
        if states > limits.STATES:
            largest = max(made, key=lambda name: made[name].layout.tanks + MODES * made[name].layout.elements)
            cause = f"the equations would have {states} states, most here; the limit is {limits.STATES}"
            problems.append(Problem(f"{self.scenario.plant.key(largest)}.rtd", cause))
        if problems:
            raise InputError(problems)
        return made

    @cached_property
    def derived(self) -> dict[str, dict[str, float]]:
        """Each unit's worked-out constants."""
        return {
            name: {
                "flow_scale": site.flow_scale,
                **({"mean": site.passage.rtd.mean} if site.passage else {}),
                **(self.networks[name].numbers if name in self.networks else {}),
                **site.unit.derived(site),
            }
            for name, site in self.scenario.sites.items()
        }

    @cached_property
    def structures(self) -> dict[str, Hashable]:
        return {name: site.unit.structure(site) for name, site in self.scenario.sites.items()}

    @cached_property
    def numbers(self) -> dict[str, float]:
        """Every parameter at the start by its path, and every worked-out constant as "unit::name"."""
        worked_out = {f"{name}::{key}": value for name, own in self.derived.items() for key, value in own.items()}
        return self.scenario.numbers | worked_out

    @cached_property
    def key(self) -> Hashable:
        """Equal for two scenarios that one compiled model can solve."""
        scenario = self.scenario
        leaves = scenario.plant.leaves.items()
        return (
            self.convolved,
            tuple((name, type(site.unit), site.keys, site.pulsed_keys) for name, site in scenario.sites.items()),
            tuple(
                (path, repr(v))
                for path, (v, kind) in leaves
                if path not in self.numbers and not isinstance(kind, Label)
            ),
            tuple(self.numbers),
            tuple(sorted(scenario.signals)),
            tuple(self.structures.values()),
            tuple(made.layout for made in self.networks.values()),
            tuple(site.passage.fixed_shape for site in scenario.sites.values() if site.passage),
        )
