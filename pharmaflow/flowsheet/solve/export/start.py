"""The initial condition as equations, so that it follows the freed parameters. They say what `initialise` does."""

from functools import cached_property

import casadi as ca
import numpy as np
from pyomo.core import Block, ConstraintList, Var
from pyomo.core.expr import identify_variables
from scipy import sparse
from scipy.sparse.csgraph import structural_rank

from pharmaflow.errors import InputError
from pharmaflow.flowsheet.aliases import Expr
from pharmaflow.flowsheet.model.assembly import Assembly
from pharmaflow.flowsheet.model.builder import Start
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.compile.variables import Inventory
from pharmaflow.flowsheet.solve.export.first_guess import FirstGuess
from pharmaflow.flowsheet.solve.export.instant import Instant, list_variables
from pharmaflow.flowsheet.solve.initialisation import NEWTON_STEP, StartRules

MOST_RANKED = 1500
"""For more states than this, only the pattern of the steady equations is checked for being solvable."""


class StartEquations:
    """`model.start` holds a copy of the plant at one instant, which is steady or empty and gives the states at 0 s."""

    def __init__(self, assembly: Assembly, found: Inventory, first_guess: FirstGuess) -> None:
        self.assembly, self.found, self.first_guess = assembly, found, first_guess
        self.system, self.start = first_guess.system, first_guess.start
        self.rules: StartRules = self.system.cached("starter", lambda: StartRules(self.system))
        self.now, self.is_steady = assembly.model.time.last(), assembly.scenario.start == "steady"
        index = {id(slot.at(self.now)): place for place, slot in enumerate(found.states)}
        declared = [sheet.declared for sheet in assembly.builders.values()]
        self.starts: dict[int, list[Start]] = {}
        for start in (start for one in declared for start in one.starts):
            self.starts.setdefault(index[id(start.state)], []).append(start)
        self.overrides = {index[id(state)]: value for one in declared for state, value in one.overrides}
        # A user's unit may fix a state at 0 s, as Pyomo's own idiom is.
        self.fixed = {place for place, slot in enumerate(found.states) if slot.at(0.0).fixed}
        self.block = assembly.model.start = Block(concrete=True)
        self.block.equations = ConstraintList()

    def add(self) -> None:
        plant, weights = self._copy_plant("found", self.start.found), self._weigh_residuals()
        rates = dict(zip(self.found.rates, plant.variables[len(self.found.states) :], strict=False))
        for index, slot in enumerate(self.found.states):
            if index in weights:
                steady = self._declared(index, "steady")
                self.block.equations.add(weights[index] * (rates[index] if steady is None else plant(steady)) == 0)
            else:
                self._equate(index, plant.variables[index], self._unsolved(index))
            if index not in self.fixed:
                value = plant.variables[index]
                if index in self.overrides:
                    value = plant(self.overrides[index]) if self.is_steady else self._at_guess(self.overrides[index])
                self._equate(index, slot.at(0.0), value)

    def _equate(self, index: int, variable: Expr, value: Expr) -> None:
        self.block.equations.add((variable - value) / float(self.start.scales[index]) == 0)

    def _declared(self, index: int, field: str) -> Expr:
        given = [value for start in self.starts.get(index, ()) if (value := getattr(start, field)) is not None]
        return given[-1] if given else None

    def _copy_plant(self, name: str, states: Array) -> Instant:
        """Add a copy of every variable and equation at one instant, which leaves the states undetermined."""
        values = self.first_guess.variables_at(states, 0.0).tolist()
        self.block.add_component(name, copies := Var(range(len(values)), initialize=dict(enumerate(values))))
        instant = Instant(self.assembly, self.found, 0.0, list(copies.values()))
        for slot in self.found.equations:
            self.block.equations.add(instant(slot.at(self.now).expr))
        for destination, source in self.found.joints:
            self.block.equations.add(instant(destination.at(self.now)) == instant(source.at(self.now)))
        return instant

    def _guess_of(self, index: int) -> Expr:
        guess = None if index in self.fixed else self._declared(index, "guess")
        return float(self.start.guess[index]) if guess is None else guess

    def _unsolved(self, index: int) -> Expr:
        """The value of a state that no steady equation determines."""
        empty = None if self.is_steady else self._declared(index, "empty")
        return self._at_guess(self._guess_of(index) if empty is None else empty)

    def _at_guess(self, expression: Expr) -> Expr:
        """Most such expressions hold only parameters, and then need no copy of the plant as it is guessed."""
        used = {id(variable) for variable in identify_variables(expression)}
        return (self._guessed_plant if used & self._variable_ids else self._parameters_alone)(expression)

    @cached_property
    def _variable_ids(self) -> set[int]:
        return {id(slot.at(self.now)) for slot in list_variables(self.found)}

    @cached_property
    def _parameters_alone(self) -> Instant:
        return Instant(self.assembly, self.found, 0.0, [slot.at(0.0) for slot in list_variables(self.found)])

    @cached_property
    def _guessed_plant(self) -> Instant:
        plant = self._copy_plant("guessed", self.start.guess)
        for index in range(len(self.found.states)):
            self._equate(index, plant.variables[index], plant(self._guess_of(index)))
        return plant

    def _weigh_residuals(self) -> dict[int, float]:
        """For each state that a steady equation determines, return the factor that makes that equation of size one."""
        rules, system, scales = self.rules, self.system, self.start.scales
        solved = (rules.moving & self.is_steady) | (rules.has_equation & (rules.always | self.is_steady))
        if not solved.any():
            return {}
        jacobian = ca.Function(
            "jacobian", [system.x, system.u, system.p, system.t], [ca.jacobian(rules.residual, system.x)]
        )
        slopes = jacobian(self.start.found, *self.first_guess.arguments_at(0.0)).sparse() @ sparse.diags(
            scales * solved
        )
        sizes = np.asarray(abs(slopes).sum(axis=1)).ravel()
        # What nothing moves, such as the contents of a stopped unit, stays as it is guessed.
        rows = np.flatnonzero(solved & (sizes > rules.moving * scales / NEWTON_STEP))
        square = sparse.csr_matrix(sparse.diags(1 / sizes[rows]) @ slopes.tocsr()[rows][:, rows])
        square.eliminate_zeros()
        is_small = 0 < len(rows) <= MOST_RANKED
        if (np.linalg.matrix_rank(square.toarray(), 1e-13) if is_small else structural_rank(square)) < len(rows):
            cause = "the plant has many steady states, so equations cannot give its start; give each vessel a volume, "
            raise InputError(cause + 'or set run.start = "empty"', where="free")
        return {row: float(1 / sizes[row]) for row in rows.tolist()}
