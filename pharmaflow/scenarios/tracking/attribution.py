"""Where each term of a mass balance takes its material from, read from the form of its equation.

A flow is taken from the mass or the inflow to which it is proportional: rate·m[api]/Σm comes from m[api]. A label on
that mass then goes with the flow, while the rest of the term stays as it was solved.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import casadi as ca

from pharmaflow.flowsheet.aliases import Symbolic
from pharmaflow.flowsheet.streams import component_of

_POWERS = (ca.OP_POW, ca.OP_CONSTPOW)


class Donor(NamedTuple):
    """A state or an inflow that material can be taken from."""

    node: int
    key: str
    is_state: bool


class Unattributed(NamedTuple):
    """A term that is proportional to no mass of its own component, such as the rate at which a reaction makes it."""

    flow: Symbolic
    reactants: frozenset[int]
    """The nodes whose masses are factors of it."""


@dataclass
class Terms:
    """An expression as a sum of the flows from each node, and of what is left."""

    taken: dict[int, Symbolic] = field(default_factory=dict)
    rest: list[Unattributed] = field(default_factory=list)

    def add(self, other: "Terms", change: Callable[[Symbolic], Symbolic]) -> "Terms":
        for node, flow in other.taken.items():
            self.taken[node] = self.taken.get(node, 0.0) + change(flow)
        self.rest += [term._replace(flow=change(term.flow)) for term in other.rest]
        return self


def _summands(expression: Symbolic) -> Iterator[tuple[float, Symbolic]]:
    waiting = [(1.0, expression)]
    while waiting:
        factor, node = waiting.pop()
        operation = node.op()
        if operation in (ca.OP_ADD, ca.OP_SUB):
            waiting += [(factor, node.dep(0)), (factor if operation == ca.OP_ADD else -factor, node.dep(1))]
        elif operation in (ca.OP_NEG, ca.OP_TWICE):
            waiting.append((-factor if operation == ca.OP_NEG else 2 * factor, node.dep(0)))
        elif not node.is_zero():
            yield factor, node


def _factors(product: Symbolic) -> tuple[list[Symbolic], list[Symbolic]]:
    """Return the factors above and below the line, the outermost first."""
    above, below, waiting = [], [], [product]
    for node in waiting:
        operation = node.op()
        if operation == ca.OP_MUL:
            waiting += [node.dep(1), node.dep(0)]
        elif operation == ca.OP_DIV:
            waiting.append(node.dep(0))
            below.append(node.dep(1))
        elif operation == ca.OP_SQ:
            waiting += [node.dep(0)] * 2
        elif operation == ca.OP_NEG:
            waiting += [ca.SX(-1), node.dep(0)]
        else:
            above.append(node)
    return above, below


class Attribution:
    """`donors` gives the meaning of each symbol that stands for material, by its `element_hash`."""

    def __init__(self, donors: Mapping[int, Donor]) -> None:
        self._donors = donors
        self._nodes = {donor.node: donor for donor in donors.values()}
        # Each entry keeps its expression, since a hash is an address that a later expression could take.
        self._split: dict[tuple[int, str, int | None], tuple[Symbolic, Terms]] = {}
        self._subjects: dict[int, tuple[Symbolic, frozenset[int]]] = {}

    def nodes_in(self, expression: Symbolic) -> frozenset[int]:
        """Return the nodes on which an expression depends in any way."""
        donors = (self._donors.get(symbol.element_hash()) for symbol in ca.symvar(expression))
        return frozenset(donor.node for donor in donors if donor)

    def split(self, expression: Symbolic, key: str, receiver: int | None = None) -> Terms:
        """Attribute a flow of `key`. The `receiver` is the node whose balance it is, unless it leaves the unit."""
        entry = expression.element_hash(), key, receiver
        if entry not in self._split:
            terms = Terms()
            for factor, summand in _summands(expression):
                terms.add(self._split_summand(summand, key, receiver), lambda flow, factor=factor: factor * flow)  # type: ignore[misc]
            self._split[entry] = expression, terms
        return self._split[entry][1]

    def _split_summand(self, node: Symbolic, key: str, receiver: int | None) -> Terms:
        operation, donor = node.op(), self._donors.get(node.element_hash())
        if donor and component_of(donor.key) == component_of(key):
            return Terms({donor.node: node})
        if operation == ca.OP_IF_ELSE_ZERO:
            return self._choose(node.dep(0), node.dep(1), ca.SX(0), key, receiver)
        if operation in (ca.OP_FMAX, ca.OP_FMIN):
            first, second = node.dep(0), node.dep(1)
            return self._choose(
                first >= second if operation == ca.OP_FMAX else first <= second, first, second, key, receiver
            )
        if operation == ca.OP_FABS:
            return Terms().add(self.split(node.dep(0), key, receiver), lambda flow: ca.sign(node.dep(0)) * flow)
        if operation in (ca.OP_SQRT, *_POWERS):
            base = node.dep(0)
            if not (terms := self.split(base, key, receiver)).rest:
                return Terms().add(terms, lambda flow: ca.if_else(base > 0, node * flow / base, 0))
        if operation in (ca.OP_MUL, ca.OP_DIV, ca.OP_SQ):
            return self._split_product(node, key, receiver)
        return Terms(rest=[Unattributed(node, self._reactants([node]))])

    def _choose(
        self, condition: Symbolic, then: Symbolic, otherwise: Symbolic, key: str, receiver: int | None
    ) -> Terms:
        terms = Terms().add(self.split(then, key, receiver), lambda flow: ca.if_else(condition, flow, 0))
        return terms.add(self.split(otherwise, key, receiver), lambda flow: ca.if_else(condition, 0, flow))

    def _split_product(self, product: Symbolic, key: str, receiver: int | None) -> Terms:
        """One factor carries the material, and the others are its coefficient."""
        above, below = _factors(product)
        carriers = {}
        for index, factor in enumerate(above):
            terms = self.split(factor, key, receiver)
            # A driving force, such as m − m_equilibrium, is one net flow. A whole balance over a volume is not.
            is_balance = receiver is not None and len(self._masses_in(above, index)) == 0
            if terms.taken and (not terms.rest or (is_balance and terms.taken.keys() - {receiver})):
                carriers[index] = terms
        if not carriers:
            return Terms(rest=[Unattributed(product, self._reactants(above))])
        in_totals = self.nodes_in(ca.vertcat(ca.SX(0, 1), *below)) if len(carriers) > 1 else frozenset()

        def rank(index: int) -> tuple[bool, ...]:
            """In a stream of one component, total·m/Σm has two such factors. The fraction says whose material it is."""
            donors = [self._nodes[node] for node in carriers[index].taken]
            return (
                all(donor.key == key for donor in donors),
                all(donor.node in in_totals for donor in donors),
                all(donor.is_state for donor in donors),
                len(donors) == 1,
            )

        chosen, coefficient = max(carriers, key=rank), ca.SX(1)
        for index, factor in enumerate(above):
            coefficient = coefficient if index == chosen else coefficient * factor
        for factor in below:
            coefficient = coefficient / factor
        return Terms().add(carriers[chosen], lambda flow: coefficient * flow)

    def _masses_in(self, factors: list[Symbolic], without: int) -> frozenset[int]:
        return self._reactants([factor for index, factor in enumerate(factors) if index != without])

    def _reactants(self, factors: list[Symbolic]) -> frozenset[int]:
        """Return the nodes of the factors that each stand for one component, as a concentration does."""
        subjects = map(self._subjects_of, factors)
        single = (nodes for nodes in subjects if len({component_of(self._nodes[node].key) for node in nodes}) == 1)
        return frozenset().union(*single)

    def _subjects_of(self, expression: Symbolic) -> frozenset[int]:
        """Return the nodes that an expression holds outside any divisor or condition."""
        if expression.element_hash() not in self._subjects:
            found, seen, waiting = set(), set(), [expression]
            while waiting:
                node = waiting.pop()
                if (address := node.element_hash()) in seen:
                    continue
                seen.add(address)
                operation = node.op()
                if address in self._donors:
                    found.add(self._donors[address].node)
                elif operation == ca.OP_IF_ELSE_ZERO:
                    waiting.append(node.dep(1))
                elif operation in (ca.OP_DIV, ca.OP_NEG, ca.OP_SQ, ca.OP_SQRT, ca.OP_TWICE, ca.OP_FABS, *_POWERS):
                    waiting.append(node.dep(0))
                elif operation in (ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_FMAX, ca.OP_FMIN):
                    waiting += [node.dep(0), node.dep(1)]
            self._subjects[expression.element_hash()] = expression, frozenset(found)
        return self._subjects[expression.element_hash()][1]
