"""A Pyomo model compiled to explicit CasADi expressions in its states x, inputs u, constants p and time t."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from functools import cached_property
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from pharmaflow.errors import InputError, Problem, collect_problems
from pharmaflow.flowsheet.aliases import CasadiFunction, Expr, Symbolic
from pharmaflow.flowsheet.model.assembly import Assembly, account
from pharmaflow.flowsheet.model.builder import Assignments
from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.compile.blt import Equation, Named, Unknown, solve_for_unknowns
from pharmaflow.flowsheet.solve.compile.translate import Translator
from pharmaflow.flowsheet.solve.compile.variables import Slot, inventory

Made = TypeVar("Made")
KEPT = 24
EARLIER, NOW = 0.6180339, 1.7320508
"""The model's `t` is only an index. A second one shows whether a user's unit takes it for the time."""


def _symbols(name: str, count: int) -> tuple[Symbolic, list[Symbolic]]:
    vector = ca.SX.sym(name, count)
    return vector, ca.vertsplit(vector) if count else []


class System:
    def __init__(self, spec: ModelSpec) -> None:
        scenario = spec.scenario
        self.own_units = {name for name, unit in scenario.plant.units.items() if not unit.is_built_in()}
        self.assembly = assembly = Assembly(spec, [0.0, EARLIER, NOW] if self.own_units else [0.0, NOW])
        self.builders = assembly.builders
        self.where = scenario.plant.key
        self.components = scenario.components
        self._found = found = inventory(assembly)
        self.states: list[Slot] = found.states
        self.inputs = sorted(scenario.signals)
        self.constants = [name for name in (*assembly.parameters, *assembly.derived) if name not in scenario.signals]
        self.x, self._states = _symbols("x", len(self.states))
        self.u, inputs = _symbols("u", len(self.inputs))
        self.p, constants = _symbols("p", len(self.constants))
        self.t = ca.SX.sym("t")
        self._given = dict(zip([*self.inputs, *self.constants], [*inputs, *constants], strict=True))
        self.place = {id(slot.at(NOW)): index for index, slot in enumerate(self.states)}
        self._kept: dict[Hashable, Any] = {}

        self._unknowns = [*found.rates.values(), *found.others]
        self.size = len(self._unknowns), len(found.equations) + len(found.joints)
        """The unknowns and the equations at one instant, given the states."""
        values = self._solve()
        self.unknowns = ca.vertcat(ca.SX(0, 1), *values)
        self.translate = self._translator(NOW, values)
        self.rhs = ca.SX.zeros(len(self.states))
        if found.rates:
            self.rhs[list(found.rates)] = ca.vertcat(*values[: len(found.rates)])
        self.differential = np.isin(np.arange(len(self.states)), list(found.rates))

    def _translator(self, t: float, unknowns: list[Symbolic]) -> Translator:
        assembly = self.assembly
        slots = zip([*self.states, *self._unknowns], [*self._states, *unknowns], strict=True)
        symbols = {id(slot.at(t)): symbol for slot, symbol in slots}
        symbols |= {id(parameter[t]): self._given[name] for name, parameter in assembly.parameters.items()}
        symbols |= {id(constant): self._given[name] for name, constant in assembly.derived.items()}
        return Translator(symbols | {id(assembly.model.elapsed[t]): self.t})

    def _solve(self) -> list[Symbolic]:
        symbols = _symbols("z", len(self._unknowns))[1]
        translate = self._translator(NOW, symbols)
        equations: list[Equation] = []
        problems: list[Problem] = []
        for slot in self._found.equations:
            with collect_problems(problems, self.where(slot.owner)):
                left, right = map(translate, slot.at(NOW).expr.args)
                equations.append(Equation(left, right, self._named(slot)))
        if problems:
            raise InputError(problems)
        equations += [
            Equation(translate(a.at(NOW)), translate(b.at(NOW)), self._named(a)) for a, b in self._found.joints
        ]
        if self.own_units:
            self._refuse_use_of_index(translate, self._translator(EARLIER, symbols))
        pairs = zip(symbols, self._unknowns, strict=True)
        return solve_for_unknowns(
            [Unknown(z, self._named(slot), slot.at(NOW).value or 0.0) for z, slot in pairs], equations
        )

    def _named(self, slot: Slot) -> Named:
        return Named(self.where(slot.owner), slot.name)

    def _refuse_use_of_index(self, now: Translator, earlier: Translator) -> None:
        rules: list[tuple[str, str, Callable[[float], Symbolic]]] = [
            (slot.owner, slot.name, lambda t, slot=slot: slot.at(t).expr.arg(0) - slot.at(t).expr.arg(1))  # type: ignore[misc]
            for slot in self._found.equations
            if slot.owner in self.own_units and slot.key(EARLIER) in slot.component
        ]
        rules += [
            (n, key, rule) for n in self.own_units for key, (rule, _) in self.builders[n].declared.reports.items()
        ]
        for owner, name, rule in rules:
            try:
                sides = [ca.SX(now(rule(NOW))), ca.SX(earlier(rule(EARLIER)))]
            except InputError as error:
                raise InputError(error.under(self.where(owner))) from None
            if not ca.is_equal(*ca.cse(sides), 0):
                cause = f"{name} differs from one index of time to another; for the time itself, use sheet.elapsed[t]"
                raise InputError(cause, where=self.where(owner))

    def cached(self, key: Hashable, make: Callable[[], Made]) -> Made:
        """Whatever is made from this system is made once."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def express(self, owner: str, expressions: Iterable[Expr]) -> Symbolic:
        """A column of a unit's Pyomo expressions at the time NOW."""
        try:
            return self.translate.column(expressions)
        except InputError as error:
            raise InputError(error.under(self.where(owner))) from None

    def index_of(self, owner: str, state: Expr) -> int:
        if id(state) not in self.place:
            cause = (
                f"{getattr(state, 'local_name', state)} is not a state at sheet.now; only those can be given a value"
            )
            raise InputError(cause, where=self.where(owner))
        return self.place[id(state)]

    def assigned(self, owner: str, assignments: Assignments) -> Symbolic:
        """The states after a unit's assignments."""
        after = ca.SX(self.x)
        for state, value in assignments:
            after[self.index_of(owner, state)] = self.express(owner, [value])
        return after

    def tag(self, tag: str) -> Symbolic:
        if ":" in tag and tag not in self.assembly.tags:
            return self._given[tag] if tag in self._given else self.translate.column([self._variables[tag].at(NOW)])
        return self.cached(("tag", tag), lambda: self.translate.column([self.assembly.rule(tag)(NOW)]))

    @cached_property
    def _variables(self) -> dict[str, Slot]:
        return {slot.tag: slot for slot in (*self.states, *self._unknowns)}

    def presence(self, tag: str) -> Symbolic | None:
        """The flow or amount without which a tag has no meaning, if there is one."""
        rule = self.assembly.tags.get(tag, (None, None))[1]
        return rule and self.cached(("presence", rule), lambda: self.translate.column([rule(NOW)]))

    @cached_property
    def accounts(self) -> dict[str, Symbolic]:
        """For each component, the mass "held" in the plant, and the flows "fed", "made" and "left"."""
        scenario = self.assembly.scenario
        leaving = [self.assembly.outlets[link[:2]] for link in scenario.plant.links if link.target is None]

        def total(kind: str, component: str) -> Symbolic:
            terms = [
                account(sheet, kind, scenario.contexts[n].keys, component)(NOW) for n, sheet in self.builders.items()
            ]
            return sum(terms) + sum(stream.component(component, NOW) for stream in leaving if kind == "left")

        kinds = ("held", "fed", "made", "left")
        return {kind: self.translate.column(total(kind, name) for name in self.components) for kind in kinds}

    def function(self, *outputs: Symbolic) -> CasadiFunction:
        """A CasADi function of (x, u, p, t)."""
        return ca.Function("f", [self.x, self.u, self.p, self.t], [ca.densify(output) for output in outputs])

    def constants_of(self, spec: ModelSpec) -> Array:
        return np.array([spec.numbers[name] for name in self.constants])


_compiled: OrderedDict[Hashable, System] = OrderedDict()


def compile_system(spec: ModelSpec) -> System:
    """The system for a specification. One that differs only in its numbers from a recent one costs nothing."""
    system = _compiled.pop(spec.key, None) or System(spec)
    _compiled[spec.key] = system
    while len(_compiled) > KEPT:
        _compiled.popitem(last=False)
    return system
