"""A scenario split into its structure, which decides the equations, and its numbers, which do not."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

from pharmaflow.errors import InputError, Problem, collect_problems
from pharmaflow.flowsheet import limits
from pharmaflow.flowsheet.model.tank_network import Network, network
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.rtd.galerkin import MODES


@dataclass(frozen=True, eq=False)
class ModelSpec:
    scenario: Scenario
    convolved: bool = False
    """Whether RTDs are left out of the equations, for the `convolve` route."""

    @cached_property
    def networks(self) -> dict[str, Network]:
        made: dict[str, Network] = {}
        if self.convolved:
            return made
        problems: list[Problem] = []
        states = 0
        for name, context in self.scenario.contexts.items():
            with collect_problems(problems, self.scenario.plant.key(name)):
                if context.nominal_rtd:
                    made[name] = network(context, context.nominal_rtd)
                    states += (made[name].layout.tanks + MODES * made[name].layout.elements) * max(len(context.keys), 1)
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
                "flow_scale": context.flow_scale,
                **({"mean": context.nominal_rtd.rtd.mean} if context.nominal_rtd else {}),
                **(self.networks[name].numbers if name in self.networks else {}),
                **context.unit.derived(context),
            }
            for name, context in self.scenario.contexts.items()
        }

    @cached_property
    def structures(self) -> dict[str, Hashable]:
        return {name: context.unit.structure(context) for name, context in self.scenario.contexts.items()}

    @cached_property
    def numbers(self) -> dict[str, float]:
        """Every parameter at the start by its path, and every worked-out constant as "unit::name"."""
        worked_out = {f"{name}::{key}": value for name, own in self.derived.items() for key, value in own.items()}
        return self.scenario.numbers | worked_out

    @cached_property
    def key(self) -> Hashable:
        """Equal for two scenarios that one compiled model can solve."""
        scenario = self.scenario
        return (
            self.convolved,
            tuple(
                (name, type(context.unit), context.keys, context.pulsed_keys)
                for name, context in scenario.contexts.items()
            ),
            scenario.choices,
            tuple(self.numbers),
            tuple(sorted(scenario.signals)),
            tuple(self.structures.values()),
            tuple(made.layout for made in self.networks.values()),
            tuple(context.nominal_rtd.fixed_shape for context in scenario.contexts.values() if context.nominal_rtd),
        )
