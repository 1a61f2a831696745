"""A scenario as an ordinary Pyomo DAE model, for its user to discretise and solve."""

from typing import Any

import numpy as np
from pyomo.core import Constraint, Expression

from pharmaflow.errors import InputError, Problem
from pharmaflow.flowsheet.assembly import Assembly
from pharmaflow.flowsheet.blueprint import Blueprint
from pharmaflow.flowsheet.solve.batch import Batch
from pharmaflow.flowsheet.solve.inventory import inventory
from pharmaflow.flowsheet.solve.observer import changes, check_inputs
from pharmaflow.flowsheet.solve.start import begin
from pharmaflow.flowsheet.solve.system import System, compiled

MOST_INPUT_CHANGES = 20_000


def discrete_behaviour(system: System, blueprint: Blueprint) -> list[Problem]:
    """What a model that is discretised in time cannot hold."""
    problems = []
    for name, sheet in system.sheets.items():
        found = {
            "timed updates (sampling)": sheet.declared.clocks,
            "crossings (switching on a state)": sheet.declared.crossings,
            "pulses": blueprint.scenario.sites[name].pulsed_keys,
        }
        cause = "a discretised Pyomo model cannot hold its {}; the integrate route can"
        problems += [Problem(system.where(name), cause.format(kind)) for kind, present in found.items() if present]
    return problems


def pyomo_model(blueprint: Blueprint) -> Assembly:
    """Arcs are expanded, states are fixed at the start, and every event is a point of `model.time`."""
    from pyomo.network.plugins.expand_arcs import ExpandArcs

    system, scenario = compiled(blueprint), blueprint.scenario
    check_inputs(system, blueprint)
    if problems := discrete_behaviour(system, blueprint):
        raise InputError(problems)
    times = changes(scenario, system.inputs)
    if len(times) > MOST_INPUT_CHANGES:
        raise InputError(f"the inputs change {len(times)} times; a Pyomo model is limited to {MOST_INPUT_CHANGES}")
    assembly = Assembly(blueprint, times.tolist())
    model, found = assembly.model, inventory(assembly)
    start = begin(system, blueprint).states
    inputs = np.array([scenario.signals[name].first for name in system.inputs])
    evaluate = system.kept("unknowns", lambda: Batch(system.function(system.unknowns)))
    others = evaluate.once(start, inputs, system.constants_of(blueprint), 0.0)
    for slot, value in zip([*found.states, *found.rates.values(), *found.others], [*start, *others], strict=True):
        for t in model.time:
            slot.at(t).set_value(float(value), skip_validation=True)
    for index, slot in enumerate(found.states):
        slot.at(0.0).fix()
        if index not in found.rates:
            _hold(slot, model.time)
    model.tags = Expression(list(scenario.readings), model.time, rule=lambda _, tag, t: assembly.rule(tag)(t))
    ExpandArcs().apply_to(model)
    return assembly


def _hold(slot: Any, time: Any) -> None:
    """With no update, a held value is a constant."""
    constant = Constraint(time, rule=lambda _, t: Constraint.Skip if t == 0 else slot.at(t) == slot.at(0.0))
    slot.component.parent_block().add_component(f"holding_{slot.name}", constant)
