"""The exported model: the units' equations, with a start, a first guess and any freed parameters."""

from collections.abc import Callable, Sequence
from functools import partial

import casadi as ca
import numpy as np
from pyomo.core import Constraint, Expression, Var

from pharmaflow.errors import InputError, Problem
from pharmaflow.flowsheet.aliases import Expr, PyomoBlock, PyomoComponent
from pharmaflow.flowsheet.model.assembly import Assembly
from pharmaflow.flowsheet.model.builder import Rule
from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import Array, Signal
from pharmaflow.flowsheet.solve.compile.system import System, compile_system
from pharmaflow.flowsheet.solve.compile.variables import Slot, inventory
from pharmaflow.flowsheet.solve.export.first_guess import FirstGuess
from pharmaflow.flowsheet.solve.export.free import Dependence, FreeParameter, Piece, find_dependence
from pharmaflow.flowsheet.solve.export.instant import list_variables
from pharmaflow.flowsheet.solve.export.ipopt import register_solver
from pharmaflow.flowsheet.solve.export.pulses import add_bursts, burst_times
from pharmaflow.flowsheet.solve.export.scaling import scale_discretisation, scale_equations
from pharmaflow.flowsheet.solve.export.start import StartEquations
from pharmaflow.flowsheet.solve.initialisation import StartRules
from pharmaflow.flowsheet.solve.outputs import changes, check_inputs, used_in

MOST_INPUT_CHANGES = 20_000


def _refuse_discrete_behaviour(system: System, scenario: Scenario, continuous: bool) -> None:
    problems = []
    for name, sheet in system.builders.items():
        context = scenario.contexts[name]
        found = {
            "timed updates (sampling)": sheet.declared.clocks,
            "crossings (switching on a state)": sheet.declared.crossings,
            "pulses": context.pulsed_keys and not continuous,
            "decisions to reject": f"{name}.rejecting" in scenario.readings and not continuous,
        }
        for kind in (kind for kind, present in found.items() if present):
            has_form = not continuous and (kind == "pulses" or context.unit.idealise())
            advice = "continuous=True idealises them" if has_form else "they have no continuous form, so use `run`"
            problems.append(Problem(system.where(name), f"a discretised Pyomo model cannot hold its {kind}; {advice}"))
    if problems:
        raise InputError(problems)


def _constants_that_matter(system: System, scenario: Scenario) -> list[str]:
    """Return each parameter, and each worked-out constant that the equations use as more than a typical size."""
    rules: StartRules = system.cached("starter", lambda: StartRules(system))
    arguments = system.x, system.u, system.p, system.t
    start = [rule.function(*arguments) for rule in (rules.guess, rules.empty, rules.override)]
    column = ca.vertcat(system.unknowns, rules.residual, *start, *map(system.tag, scenario.readings))
    used = {system.constants[index] for index in used_in(column, system.p)}
    return [
        name
        for name in system.constants
        if "::" not in name or (name in used and not name.endswith("scale") and "::needs " not in name)
    ]


def _add_free_parameters(spec: ModelSpec, dependence: Dependence, model: PyomoBlock) -> dict[str, Rule]:
    """Add `model.free`, and return a rule for each parameter, signal and constant that follows it."""
    parameters = {parameter.path: parameter for parameter in dependence.parameters}
    model.free = Var(list(parameters), initialize={path: one.value for path, one in parameters.items()})
    model.free.fix()
    point = [(model.free[path] - one.value) / one.size for path, one in parameters.items()]

    @model.Constraint([path for path, ends in dependence.ranges.items() if ends != (None, None)])
    def free_range(_: PyomoBlock, path: str) -> Expr:
        size = parameters[path].size
        low, high = (None if end is None else end / size for end in dependence.ranges[path])
        return low, model.free[path] / size, high

    def number(piece: Piece, otherwise: float) -> Expr:
        if piece.name in parameters and piece.kind != "slope" and piece.number == 0:
            return model.free[piece.name]
        return dependence.forms[piece](point) if piece in dependence.forms else otherwise

    def signal_at(name: str, signal: Signal, t: float) -> Expr:
        # A collocation point at an event closes the element before it.
        index, (offset, slope) = int(np.searchsorted(signal.times, t)), signal.line(t, before=True)
        return number(Piece(name, "offset", index), float(offset)) + t * number(
            Piece(name, "slope", index), float(slope)
        )

    def rule(name: str) -> Rule:
        if signal := spec.scenario.signals.get(name):
            return lambda t: signal_at(name, signal, t)
        return lambda t: number(Piece(name), 0.0)

    return {piece.name: rule(piece.name) for piece in dependence.forms}


def _hold(slot: Slot, time: PyomoComponent) -> None:
    """With no update, a held value is a constant."""
    constant = Constraint(time, rule=lambda _, t: Constraint.Skip if t == 0 else slot.at(t) == slot.at(0.0))
    slot.component.parent_block().add_component(f"holding_{slot.name}", constant)


def export_model(
    scenario: Scenario,
    *,
    continuous: bool,
    free: Sequence[FreeParameter],
    scenario_at: Callable[[Array], Scenario],
) -> PyomoBlock:
    """Arcs are expanded, and every event is a point of `model.time`. `scenario_at` takes values for `free`.

    With `continuous`, gates accept and pulses become bursts. The units themselves must be continuous already.
    """
    from pyomo.network.plugins.expand_arcs import ExpandArcs

    system = compile_system(spec := ModelSpec(scenario))
    check_inputs(system, spec)
    _refuse_discrete_behaviour(system, scenario, continuous)
    times = np.union1d(changes(scenario, system.inputs), burst_times(scenario))
    if len(times) > MOST_INPUT_CHANGES:
        raise InputError(f"the inputs change {len(times)} times; a Pyomo model is limited to {MOST_INPUT_CHANGES}")
    dependence = find_dependence(spec, free, scenario_at, _constants_that_matter(system, scenario)) if free else None
    assembly = Assembly(spec, times.tolist(), partial(_add_free_parameters, spec, dependence) if dependence else None)
    model, found, first_guess = assembly.model, inventory(assembly), FirstGuess(spec)
    first_guess.apply(list_variables(found), model.time)
    scale_equations(found, (0.0, model.time.last()))
    scale_discretisation(found, first_guess.largest_states())
    if free:
        StartEquations(assembly, found, first_guess).add()
    for index, slot in enumerate(found.states):
        if not free:
            slot.at(0.0).fix()
        if index not in found.rates:
            _hold(slot, model.time)
    add_bursts(assembly, found)
    model.tags = Expression(list(scenario.readings), model.time, rule=lambda _, tag, t: assembly.rule(tag)(t))
    ExpandArcs().apply_to(model)

    @model.Expression(model.time)
    def is_original(own: PyomoBlock, _: float) -> int:
        # The units' rules refer to this model's components, so a copy would be given none of their equations.
        if own is not model:
            raise InputError("a copy of this model cannot be discretised; discretise it first, or call to_pyomo again")
        return 1

    register_solver()
    return model
