"""A scalar CasADi function rewritten so that an operation that it repeats, as for each size class, runs on a vector.

CasADi interprets one instruction at a time, and that costs several times the arithmetic. Here the instructions that are
ready to run are grouped by their operation and by the vectors that hold their operands. A large group becomes one
operation on vectors, and the rest go into scalar functions between those. The arithmetic and its order stay the same.
"""

from collections import defaultdict
from typing import NamedTuple

import casadi as ca

from pharmaflow.flowsheet.aliases import CasadiFunction, Symbolic
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.compile.columnwise import MANY_ROWS, ColumnwiseEvaluator
from pharmaflow.flowsheet.solve.compile.evaluator import FEW_ROWS

FEWEST = 12
"""A smaller group is quicker as scalars."""


class _Operation(NamedTuple):
    code: int
    operands: tuple[int, ...]


class _Place(NamedTuple):
    vector: int
    row: int


def vectorised(function: CasadiFunction) -> CasadiFunction:
    """The same function, which must have columns as its arguments and one dense column as its result.

    One that calls another function, as for an inner Newton's method, is returned as it is.
    """
    codes = [function.instruction_id(index) for index in range(function.n_instructions())]
    if ca.OP_CALL in codes or not function.nnz_out(0):
        return function
    return _Rewriter(function, codes).rewritten()


class _Rewriter:
    """A value is known by the number of the instruction that makes it."""

    def __init__(self, function: CasadiFunction, codes: list[int]) -> None:
        self.name, self.arguments = function.name(), function.mx_in()
        self.operations: dict[int, _Operation] = {}
        self.places: dict[int, _Place] = {}
        self.constants: dict[int, float] = {}
        self.results = [0] * function.nnz_out(0)
        self.users: dict[int, list[int]] = defaultdict(list)
        in_slot: dict[int, int] = {}
        for value, code in enumerate(codes):
            sources, targets = function.instruction_input(value), function.instruction_output(value)
            if code == ca.OP_OUTPUT:
                self.results[targets[1]] = in_slot[sources[0]]
                continue
            if code == ca.OP_INPUT:
                self.places[value] = _Place(*sources)
            elif code == ca.OP_CONST:
                self.places[value] = _Place(len(self.arguments), len(self.constants))
                self.constants[value] = function.instruction_constant(value)
            else:
                self.operations[value] = _Operation(code, tuple(in_slot[source] for source in sources))
                for operand in set(self.operations[value].operands):
                    self.users[operand].append(value)
            in_slot[targets[0]] = value
        self.vectors: list[Symbolic] = [*self.arguments, ca.DM(list(self.constants.values()))]
        self.ready: dict[tuple[int, ...], list[int]] = defaultdict(list)
        for value, operation in self.operations.items():
            self._offer(value, operation)

    def rewritten(self) -> CasadiFunction:
        while self.ready:
            while groups := self._take(large=True):
                for group in groups:
                    self._add_vector(group)
            self._add_scalars()
        places = [self.places[value] for value in self.results]
        starts, length = {}, 0
        for vector in dict.fromkeys(place.vector for place in places):
            starts[vector], length = length, length + self.vectors[vector].numel()
        joined = ca.vertcat(ca.MX(0, 1), *(self.vectors[vector] for vector in starts))
        return ca.Function(self.name, self.arguments, [joined[[starts[vector] + row for vector, row in places]]])

    def _offer(self, value: int, operation: _Operation) -> None:
        if all(operand in self.places for operand in operation.operands):
            self.ready[operation.code, *(self.places[operand].vector for operand in operation.operands)].append(value)

    def _take(self, *, large: bool) -> list[list[int]]:
        return [self.ready.pop(key) for key, group in list(self.ready.items()) if (len(group) >= FEWEST) == large]

    def _place(self, value: int, row: int) -> None:
        """Put a value in the vector that is added next."""
        self.places[value] = _Place(len(self.vectors), row)
        for user in self.users[value]:
            self._offer(user, self.operations[user])

    def _add_vector(self, group: list[int]) -> None:
        # In the order of their operands, most groups need only slices of other vectors.
        group.sort(key=lambda value: [self.places[operand] for operand in self.operations[value].operands])
        operands = []
        for column in zip(*(self.operations[value].operands for value in group), strict=True):
            rows = [self.places[operand].row for operand in column]
            operands.append(ca.MX(self.vectors[self.places[column[0]].vector][rows if len(set(rows)) > 1 else rows[0]]))
        result = (ca.MX.binary if len(operands) == 2 else ca.MX.unary)(self.operations[group[0]].code, *operands)
        for row, value in enumerate(group):
            self._place(value, row if result.numel() > 1 else 0)
        self.vectors.append(ca.densify(result))

    def _add_scalars(self) -> None:
        """One scalar function for the small groups, and for all the small groups that they make ready."""
        made: dict[int, Symbolic] = {}
        symbols: dict[int, Symbolic] = {}

        def scalar(value: int) -> Symbolic:
            if value in made or value in self.constants:
                return made[value] if value in made else ca.SX(self.constants[value])
            vector, row = self.places[value]
            if vector not in symbols:
                symbols[vector] = ca.SX.sym("v", self.vectors[vector].numel())
            return symbols[vector][row]

        while groups := self._take(large=False):
            for value in (value for group in groups for value in group):
                code, operands = self.operations[value]
                made[value] = (ca.SX.binary if len(operands) == 2 else ca.SX.unary)(code, *map(scalar, operands))
                self._place(value, len(made))
        results = set(self.results)
        kept = [value for value in made if value in results or any(user not in made for user in self.users[value])]
        self.places |= {value: _Place(len(self.vectors), row) for row, value in enumerate(kept)}
        if kept:
            column = ca.densify(ca.vertcat(*(made[value] for value in kept)))
            function = ca.Function("scalars", list(symbols.values()), [column])
            self.vectors.append(function.call([self.vectors[vector] for vector in symbols], False, True)[0])


class VectorisedEvaluator(ColumnwiseEvaluator):
    """An `Evaluator` that is vectorised from its second call on, since that takes longer than a single run gains."""

    _calls = 0

    def __call__(self, x: Array, u: Array, p: Array, t: Array) -> Array:
        if FEW_ROWS < len(t) < MANY_ROWS:
            self._calls += 1
            if self._calls == 2:
                self._maps = {1: vectorised(self.function)}
        return super().__call__(x, u, p, t)
