"""One instant of a Pyomo DAE model: its states, its other unknowns and its equations, unit by unit."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pyomo.core import Block, Constraint, Expression, Param, RangeSet, Set, SetOf, Suffix, Var
from pyomo.core.expr import EqualityExpression
from pyomo.dae import DerivativeVar
from pyomo.network import Arc, Port

from pharmaflow.errors import InputError, Problem, collect_problems
from pharmaflow.flowsheet.aliases import PyomoBlock, PyomoComponent
from pharmaflow.flowsheet.model.assembly import Assembly

_PASSIVE = {Block, Expression, Param, Port, RangeSet, Set, SetOf, Suffix}


class Slot(NamedTuple):
    """A variable or an equation, followed through time."""

    owner: str
    component: PyomoComponent
    place: tuple[Any, ...]
    position: int
    """Where the time stands among the rest of the index, `place`."""

    def key(self, t: float) -> Any:
        return (*self.place[: self.position], t, *self.place[self.position :]) if self.place else t

    def at(self, t: float) -> PyomoComponent:
        return self.component[self.key(t)]

    @property
    def tag(self) -> str:
        """What it is solved for as, in a pass over a trajectory."""
        return f"{self.owner}:{self.component.name}{list(self.place)}"

    @property
    def name(self) -> str:
        return self.component.local_name + (f"[{', '.join(map(str, self.place))}]" if self.place else "")


def slots(owner: str, component: PyomoComponent, time: PyomoComponent) -> list[Slot] | None:
    """A component's entries at the last time; None if it is not indexed by time."""
    position = 0
    for subset in component.index_set().subsets() if component.is_indexed() else ():
        if subset is time:
            now = time.last()
            keys = (key if isinstance(key, tuple) else (key,) for key in component)
            return [
                Slot(owner, component, k[:position] + k[position + 1 :], position) for k in keys if k[position] == now
            ]
        position += subset.dimen if isinstance(subset.dimen, int) else 1
    return None


@dataclass
class Inventory:
    states: list[Slot] = field(default_factory=list)
    """Variables that have a derivative, held ones, and those that `convolve` supplies."""
    rates: dict[int, Slot] = field(default_factory=dict)
    """The derivative of a state, by the state's place in `states`."""
    others: list[Slot] = field(default_factory=list)
    equations: list[Slot] = field(default_factory=list)
    joints: list[tuple[Slot, Slot]] = field(default_factory=list)
    """The two ends of each arc: a destination, and the source that it equals."""


def _components(block: PyomoBlock, time: PyomoComponent) -> Iterator[tuple[PyomoComponent, list[Slot] | None]]:
    for component in block.component_objects(active=True, descend_into=True):
        kind, name = component.ctype, component.local_name
        if kind is Block and slots("", component, time) is not None:
            raise InputError(f"the Block {name} is indexed by time, which is not supported; index its variables")
        if kind not in _PASSIVE and kind not in (Var, DerivativeVar, Constraint):
            raise InputError(f"the Pyomo construct {kind.__name__} ({name}) is not supported")
        if kind not in _PASSIVE:
            yield component, slots(block.index(), component, time)


def _add_unit(found: Inventory, block: PyomoBlock, time: PyomoComponent, supplied: list[PyomoComponent]) -> None:
    now = time.last()
    variables: list[Slot] = []
    derivatives: dict[int, Slot] = {}
    for component, entries in _components(block, time):
        name = component.local_name
        if component.ctype is Constraint:
            if entries is None:
                raise InputError(
                    f"the Constraint {name} is not indexed by time; give a starting value with sheet.start"
                )
            entries = [slot for slot in entries if slot.at(now).active]
            if not all(isinstance(slot.at(now).expr, EqualityExpression) for slot in entries):
                raise InputError(
                    f"the inequality Constraint {name} is not supported; use sheet.require to check a bound"
                )
            found.equations += entries
        elif entries is None:
            if not all(entry.fixed for entry in component.values()):
                raise InputError(f"the Var {name} is not indexed by time, and is not fixed")
        elif component.ctype is DerivativeVar:
            if [wrt is time for wrt in component.get_continuousset_list()] != [True]:
                raise InputError(f"the DerivativeVar {name} is not a first derivative in time, which is not supported")
            derivatives |= {id(component.get_state_var()[slot.key(now)]): slot for slot in entries}
        elif entries and not entries[0].at(now).is_continuous():
            raise InputError(f"the integer Var {name} is not supported; use sheet.held")
        else:
            variables += [slot for slot in entries if not slot.at(now).fixed]
    for slot in variables:
        if rate := derivatives.get(id(slot.at(now))):
            found.rates[len(found.states)] = rate
        is_state = rate or any(slot.component is variable for variable in supplied)
        (found.states if is_state else found.others).append(slot)


def inventory(assembly: Assembly) -> Inventory:
    found, time = Inventory(), assembly.model.time
    problems: list[Problem] = []
    for name, sheet in assembly.builders.items():
        convolved = sheet.declared.transport and not sheet.layout
        outside = [sheet.block.transport.outflow, sheet.block.transport.holdup] if convolved else []
        with collect_problems(problems, assembly.scenario.plant.key(name)):
            _add_unit(found, sheet.block, time, [*sheet.declared.held, *outside])
    if problems:
        raise InputError(problems)
    for arc in assembly.model.streams.component_objects(Arc):
        ends = [slots(port.parent_block().index(), port.flow, time) or [] for port in (arc.destination, arc.source)]
        found.joints += zip(ends[0], ends[1], strict=True)
    return found
