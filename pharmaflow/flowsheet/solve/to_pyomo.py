"""A scenario as an ordinary Pyomo DAE model, for its user to discretise and solve."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pyomo.core import Constraint, Expression
from pyomo.core.base.initializer import Initializer

from pharmaflow.errors import InputError, Problem
from pharmaflow.flowsheet.aliases import PyomoBlock, PyomoComponent
from pharmaflow.flowsheet.model.assembly import Assembly
from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.solve.compile.evaluator import Evaluator
from pharmaflow.flowsheet.solve.compile.system import System, compile_system
from pharmaflow.flowsheet.solve.compile.variables import Slot, inventory
from pharmaflow.flowsheet.solve.initialisation import initialise
from pharmaflow.flowsheet.solve.outputs import changes, check_inputs

MOST_INPUT_CHANGES = 20_000


def discrete_behaviour(system: System, spec: ModelSpec) -> list[Problem]:
    """What a model that is discretised in time cannot hold."""
    problems = []
    for name, sheet in system.builders.items():
        found = {
            "timed updates (sampling)": sheet.declared.clocks,
            "crossings (switching on a state)": sheet.declared.crossings,
            "pulses": spec.scenario.contexts[name].pulsed_keys,
            "decisions to reject, which are made after a solve": f"{name}.rejecting" in spec.scenario.readings,
        }
        cause = "a discretised Pyomo model cannot hold its {}; the integrate route can"
        problems += [Problem(system.where(name), cause.format(kind)) for kind, present in found.items() if present]
    return problems


def pyomo_model(spec: ModelSpec) -> Assembly:
    """Arcs are expanded, states are fixed at the start, and every event is a point of `model.time`."""
    from pyomo.network.plugins.expand_arcs import ExpandArcs

    system, scenario = compile_system(spec), spec.scenario
    check_inputs(system, spec)
    if problems := discrete_behaviour(system, spec):
        raise InputError(problems)
    times = changes(scenario, system.inputs)
    if len(times) > MOST_INPUT_CHANGES:
        raise InputError(f"the inputs change {len(times)} times; a Pyomo model is limited to {MOST_INPUT_CHANGES}")
    assembly = Assembly(spec, times.tolist())
    model, found = assembly.model, inventory(assembly)
    start = initialise(system, spec).states
    inputs = np.array([scenario.signals[name].first for name in system.inputs])
    evaluate = system.cached("unknowns", lambda: Evaluator(system.function(system.unknowns)))
    others = evaluate.once(start, inputs, system.constants_of(spec), 0.0)
    _initialise([*found.states, *found.rates.values(), *found.others], [*start, *others], model.time)
    for index, slot in enumerate(found.states):
        slot.at(0.0).fix()
        if index not in found.rates:
            _hold(slot, model.time)
    model.tags = Expression(list(scenario.readings), model.time, rule=lambda _, tag, t: assembly.rule(tag)(t))
    ExpandArcs().apply_to(model)

    @model.Expression(model.time)
    def is_original(own: PyomoBlock, _: float) -> int:
        # The units' rules refer to this model's components, so a copy would be given none of their equations.
        if own is not model:
            raise InputError("a copy of this model cannot be discretised; discretise it first, or call to_pyomo again")
        return 1

    return assembly


def _initialise(slots: Sequence[Slot], values: Sequence[float], time: PyomoComponent) -> None:
    """Give each variable its starting value at every time, and at those that a discretisation adds."""
    first = {(id(slot.component), slot.place): float(value) for slot, value in zip(slots, values, strict=True)}

    def rule(slot: Slot) -> Callable[..., float | None]:
        def value(_: PyomoBlock, *index: Any) -> float | None:
            return first.get((id(slot.component), index[: slot.position] + index[slot.position + 1 :]))

        return value

    for slot in {id(slot.component): slot for slot in slots}.values():
        # Pyomo has no public way to change the rule of a variable that exists.
        slot.component._rule_init = Initializer(rule(slot))
    for slot in slots:
        for t in time:
            slot.at(t).set_value(first[id(slot.component), slot.place], skip_validation=True)


def _hold(slot: Slot, time: PyomoComponent) -> None:
    """With no update, a held value is a constant."""
    constant = Constraint(time, rule=lambda _, t: Constraint.Skip if t == 0 else slot.at(t) == slot.at(0.0))
    slot.component.parent_block().add_component(f"holding_{slot.name}", constant)
