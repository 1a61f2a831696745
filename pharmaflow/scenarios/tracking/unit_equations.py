"""One unit's equations on their own, in terms of its states and of what the rest of the plant gives it."""

from collections.abc import Iterable

import casadi as ca

from pharmaflow.flowsheet.aliases import Expr, PyomoComponent, Symbolic
from pharmaflow.flowsheet.model.builder import Assignments
from pharmaflow.flowsheet.solve.compile.blt import Equation, Named, Unknown, solve_for_unknowns
from pharmaflow.flowsheet.solve.compile.columnwise import ColumnwiseEvaluator
from pharmaflow.flowsheet.solve.compile.system import NOW, System
from pharmaflow.flowsheet.solve.compile.translate import Translator
from pharmaflow.flowsheet.solve.compile.variables import Slot, inventory


class UnitEquations:
    """The unit's RTD, if it has one, is left out: its outflow is given, and its hold-up counts as nothing."""

    def __init__(self, system: System, name: str) -> None:
        assembly, found = system.assembly, inventory(system.assembly)
        self.sheet = sheet = system.builders[name]
        self.rtd: PyomoComponent = sheet.block.transport if sheet.declared.transport else None

        def is_own(slot: Slot) -> bool:
            return slot.owner == name and (self.rtd is None or slot.component.parent_block() is not self.rtd)

        outside: list[PyomoComponent] = [part.flow for inlet in sheet.inlets.values() for part in inlet.parts]
        outside += [*sheet.declared.reads.values(), *(assembly.symbols[path] for path in assembly.scenario.drivers)]
        outside_ids = {id(component) for component in outside}
        states = {index: slot for index, slot in enumerate(found.states) if is_own(slot)}
        others = [slot for slot in found.others if is_own(slot)]
        given = {
            slot.tag: slot.at(NOW)
            for slot in (*states.values(), *(s for s in others if id(s.component) in outside_ids))
        }
        given |= {path: parameter[NOW] for path, parameter in assembly.parameters.items()}
        self._symbols = {id(assembly.model.elapsed[NOW]): system.t}
        if self.rtd is not None:
            given |= {f"{name}:rtd.out.{key}": self.rtd.outflow[key, NOW] for key in sheet.declared.transport.keys}  # type: ignore[union-attr]
            self._symbols |= {id(holdup): ca.SX(0) for holdup in self.rtd.holdup.values()}
        self.symbols = {tag: ca.SX.sym("given") for tag in given}
        """The symbol of each tag that the equations may use, with the states first."""
        self.constants = {key: ca.SX.sym("derived") for key in assembly.derived if key.startswith(f"{name}::")}
        self._symbols |= {id(given[tag]): symbol for tag, symbol in self.symbols.items()}
        self._symbols |= {id(assembly.derived[key]): symbol for key, symbol in self.constants.items()}
        self.states = [self.symbols[slot.tag] for slot in states.values()]
        self._place = {id(slot.at(NOW)): place for place, slot in enumerate(states.values())}
        self.x, self.t = column(self.states), system.t

        links = {f"reading_{tag}" for tag in sheet.declared.reads} | {
            f"driving_{path}" for path in sheet.declared.drives
        }
        unknowns = [slot for slot in (*found.rates.values(), *others) if is_own(slot) and slot.tag not in given]
        self._solve(unknowns, [slot for slot in found.equations if is_own(slot) and slot.name not in links])
        self.rates = column(self.express(found.rates[index].at(NOW)) if index in found.rates else 0 for index in states)

    def _solve(self, unknowns: list[Slot], equations: list[Slot]) -> None:
        symbols = {id(slot.at(NOW)): ca.SX.sym("z") for slot in unknowns}
        translate = Translator(self._symbols | symbols)
        values = solve_for_unknowns(
            [Unknown(symbols[id(s.at(NOW))], Named(s.owner, s.name), s.at(NOW).value or 0.0) for s in unknowns],
            [Equation(*map(translate, s.at(NOW).expr.args), Named(s.owner, s.name)) for s in equations],  # type: ignore[call-arg]
        )
        self._translate = Translator(self._symbols | dict(zip(symbols, values, strict=True)))

    def express(self, expression: Expr) -> Symbolic:
        return ca.SX(self._translate(expression))

    def assigned(self, assignments: Assignments) -> Symbolic:
        """Return the states after a jump."""
        after = ca.SX(self.x)
        for state, value in assignments:
            if id(state) in self._place:
                after[self._place[id(state)]] = self.express(value)
        return after

    def tags_in(self, expressions: Symbolic, *, all_states: bool) -> list[str]:
        """Return the tags that these expressions use, with the states first."""
        used = {symbol.element_hash() for symbol in (*(self.states if all_states else ()), *ca.symvar(expressions))}
        return [tag for tag, symbol in self.symbols.items() if symbol.element_hash() in used]

    def evaluator(self, tags: list[str], expressions: Symbolic) -> ColumnwiseEvaluator:
        """Return a function of the tags' values, no inputs, the unit's `constants` and the time."""
        arguments = [column(self.symbols[tag] for tag in tags), ca.SX(0, 1), column(self.constants.values()), self.t]
        return ColumnwiseEvaluator(ca.Function("f", arguments, [ca.densify(expressions)], {"cse": True}))


def column(expressions: Iterable[Symbolic]) -> Symbolic:
    return ca.vertcat(ca.SX(0, 1), *expressions)
