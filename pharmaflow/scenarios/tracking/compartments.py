"""A unit as the compartments that its own equations describe, and the flows and jumps that move material among them."""

from collections import Counter
from typing import NamedTuple

import casadi as ca

from pharmaflow.flowsheet.aliases import Symbolic
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.model.builder import Assignments
from pharmaflow.flowsheet.solve.compile.evaluator import Evaluator
from pharmaflow.flowsheet.solve.compile.system import NOW, System
from pharmaflow.flowsheet.streams import component_of, mass_keys
from pharmaflow.scenarios.tracking.attribution import Attribution, Donor, Terms
from pharmaflow.scenarios.tracking.transfers import (
    ARRIVING,
    FED,
    FROM_RTD,
    HELD,
    LEAVING,
    REMOVED,
    TO_RTD,
    Place,
    Transfers,
)
from pharmaflow.scenarios.tracking.unit_equations import UnitEquations, column


class Jump(NamedTuple):
    """A timed update or a `when`."""

    transfers: Transfers
    evaluate: Evaluator
    """Gives the states after it, and then the column of its transfers."""


class Compartments:
    """Each state in the unit's `holds` is a well-mixed compartment.

    The `places` are the ways in, the compartments and the ways out, in that order. Only the unit's structure is used.
    """

    def __init__(self, system: System, context: UnitContext) -> None:
        self._equations = equations = UnitEquations(system, context.name)
        declared = equations.sheet.declared
        self._keys, self.reacts = mass_keys(context.keys), "made" in declared.accounts
        self.places: list[Place] = []
        self._donors: dict[int, Donor] = {}
        inflows = self._add_ways_in(context)
        self.is_lumped = False
        """Whether some of the hold-up is no sum of states, so that it is taken as one well-mixed mass."""
        self._states: dict[int, Symbolic] = {}
        masses = self._add_compartments()
        self.held = slice(len(inflows), len(self.places))
        outflows = self._add_ways_out()
        self._attribution, self._masses = Attribution(self._donors), column(masses)

        self.flows = self._flows(inflows, masses, outflows)
        jumps = [assignments for _, _, assignments in declared.clocks]
        jumps += [assignments for _, assignments, _ in declared.crossings]
        after = [equations.assigned(assignments) for assignments in jumps]
        transfers = [self._jump(states) for states in after]
        self.labels = [label for _, _, label in declared.crossings]
        self.state_count = len(equations.states)
        columns = [
            ca.vertcat(self._masses, self.flows.column),
            ca.vertcat(equations.rates, *(equations.express(condition) for condition, _, _ in declared.crossings)),
            column(equations.express(time) for period, first, _ in declared.clocks for time in (period, first)),
            column(self._landing(key, context) for key in self._keys),
            *(ca.vertcat(states, moved.column) for states, moved in zip(after, transfers, strict=True)),
        ]
        columns[1] = columns[1] if jumps else ca.SX(0, 1)
        self.tags, self.constants = (
            equations.tags_in(column(columns), all_states=bool(jumps)),
            list(equations.constants),
        )
        self.evaluate, self.drift, self.timing, self.landing, *rest = (
            equations.evaluator(self.tags, c) for c in columns
        )
        """The masses and the column of `flows`; the states' rates and the conditions; each clock's period and first
        time; and for each key, the share of a pulse that lands in each compartment."""
        self.jumps = [Jump(*pair) for pair in zip(transfers, rest, strict=True)]

    def _add_place(self, place: Place, symbol: Symbolic = None) -> None:
        if symbol is not None:
            self._donors[symbol.element_hash()] = Donor(len(self.places), place.key, place.kind == HELD)
        self.places.append(place)

    def _add_ways_in(self, context: UnitContext) -> list[Symbolic]:
        equations, sheet, inflows = self._equations, self._equations.sheet, []
        for port, inlet in sheet.inlets.items():
            links = [link for link in context.scenario.plant.arriving[context.name] if link.inlet == port]
            for link, part in zip(links, inlet.parts, strict=True):
                for key in mass_keys(part.keys):
                    inflows.append(equations.express(part.flow[key, NOW]))
                    self._add_place(Place(ARRIVING, f"{link.source}:{link.outlet}", key), inflows[-1])
        for key in self._keys if "fed" in sheet.declared.accounts else ():
            inflows.append(equations.express(sheet.declared.accounts["fed"](key, NOW)))
            self._add_place(Place(FED, "", key))
        for key in self._rtd_keys():
            inflows.append(equations.express(equations.rtd.outflow[key, NOW]))
            self._add_place(Place(FROM_RTD, "", key), inflows[-1])
        return inflows

    def _rtd_keys(self) -> tuple[str, ...]:
        transport = self._equations.sheet.declared.transport
        return mass_keys(transport.keys) if transport else ()

    def _add_compartments(self) -> list[Symbolic]:
        """A state that several keys share, as the volume is by concentrations, is a coefficient."""
        equations, holds = self._equations, self._equations.sheet.declared.accounts.get("held")
        holdups = {key: equations.express(holds(key, NOW)) for key in self._keys} if holds else {}
        users = {key: {symbol.element_hash() for symbol in ca.symvar(holdup)} for key, holdup in holdups.items()}
        uses, masses = Counter(address for used in users.values() for address in used), []
        for key, holdup in holdups.items():
            own = {
                address: Donor(index, key, True)
                for index, state in enumerate(equations.states)
                if (address := state.element_hash()) in users[key] and uses[address] == 1
            }
            terms = Attribution(own).split(holdup, key)
            if terms.rest:
                self.is_lumped = True
                self._add_place(Place(HELD, "", key))
                masses.append(holdup)
                continue
            for index, mass in sorted(terms.taken.items()):
                self._states[len(self.places)] = index
                self._add_place(Place(HELD, "", key), equations.states[index])
                masses.append(mass)
        return masses

    def _add_ways_out(self) -> list[Symbolic]:
        sheet = self._equations.sheet
        flows = {
            Place(LEAVING, port, key): outlet.flow[key, NOW]
            for port, outlet in sheet.outlets.items()
            for key in mass_keys(outlet.keys)
        }
        flows |= {Place(TO_RTD, "", key): sheet.declared.transport.inflow(key, NOW) for key in self._rtd_keys()}  # type: ignore[union-attr]
        if removes := sheet.declared.accounts.get("left"):
            flows |= {Place(REMOVED, "", key): removes(key, NOW) for key in self._keys}
        self.places += [*flows, Place(REMOVED, "", "")]
        return [self._equations.express(flow) for flow in flows.values()]

    def _flows(self, inflows: list[Symbolic], masses: list[Symbolic], outflows: list[Symbolic]) -> Transfers:
        equations, places, terms = self._equations, self.places, {}
        rates = ca.vertsplit(equations.rates) if equations.states else []
        for node, mass in enumerate(masses, self.held.start):
            key = places[node].key
            if node in self._states:
                index = self._states[node]
                per_state = ca.jacobian(mass, equations.states[index])
                balance = self._attribution.split(rates[index], key, node)
                terms[node] = Terms().add(balance, lambda flow, factor=per_state: factor * flow)  # type: ignore[misc]
            else:
                terms[node] = Terms({j: inflow for j, inflow in enumerate(inflows) if places[j].key == key})
        for node, outflow in enumerate(outflows, self.held.stop):
            terms[node] = self._attribution.split(outflow, places[node].key)
        growth = []
        if masses:
            growth = ca.vertsplit(
                ca.jtimes(self._masses, ca.vertcat(equations.x, equations.t), ca.vertcat(equations.rates, 1))
            )
        changes = [*(-inflow for inflow in inflows), *growth, *outflows, ca.SX(0)]
        return Transfers(places, self._attribution, terms, changes)

    def _masses_at(self, states: Symbolic) -> Symbolic:
        return ca.substitute(self._masses, self._equations.x, states) if states.numel() else self._masses

    def _jump(self, states: Symbolic) -> Transfers:
        after, terms = self._masses_at(states), {}
        changes = [ca.SX(0)] * len(self.places)
        for row, node in enumerate(range(self.held.start, self.held.stop)):
            changes[node] = after[row] - self._masses[row]
            terms[node] = self._attribution.split(after[row], self.places[node].key, node)
        return Transfers(self.places, self._attribution, terms, changes)

    def _landing(self, key: str, context: UnitContext) -> Symbolic:
        """Return where a kilogram that is dropped into the unit lands, if the unit says."""
        targets = self._equations.sheet.declared.pulse_targets
        if not targets or key not in context.pulsed_keys:
            return ca.SX.zeros(self._masses.numel())
        added: Assignments = [(state, state + share) for state, share in targets(key)]
        return self._masses_at(self._equations.assigned(added)) - self._masses

    def first_place_for(self, key: str, after: int) -> int:
        """Return where material of a key goes from the place `after`, if no flow of the moment says."""
        flows = self.flows
        if len(receivers := flows.receivers[flows.donors == after]):
            return int(receivers[0])
        is_past_rtd = self.places[after].kind == FROM_RTD
        later = [(node, place) for node, place in enumerate(self.places) if node >= self.held.start]
        later.sort(key=lambda pair: (pair[1].kind == TO_RTD) == is_past_rtd)
        alike = (node for node, place in later if component_of(place.key) == component_of(key))
        return next(alike, len(self.places) - 1)


def compartments_of(system: System, context: UnitContext) -> Compartments:
    return system.cached(("compartments", context.name), lambda: Compartments(system, context))
