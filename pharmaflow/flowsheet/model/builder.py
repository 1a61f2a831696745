"""A unit's side of the flowsheet while its equations are written: its ports, and what it declares."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pyomo.core import Constraint, Var
from pyomo.dae import DerivativeVar

from pharmaflow.errors import InputError, quoted, suggest
from pharmaflow.flowsheet.aliases import Expr, PyomoBlock, PyomoComponent
from pharmaflow.flowsheet.model.tank_network import Layout
from pharmaflow.flowsheet.model.transport import Transport, add_convolved_transport, add_transport_balances
from pharmaflow.flowsheet.reactions import Reaction
from pharmaflow.flowsheet.streams import Stream

Rule = Callable[[float], Expr]
KeyRule = Callable[[str, float], Expr]
Assignments = Sequence[tuple[Expr, Expr]]


class Start(NamedTuple):
    state: Expr
    guess: Expr
    steady: Expr
    empty: Expr
    scale: Expr
    always: bool
    positive: bool


class Guard(NamedTuple):
    holds: Rule
    message: str
    key: str | None
    """The parameter at fault, if breaking the guard is an error; None for a warning."""


@dataclass
class Declared:
    """Everything that a unit says beside its equations."""

    starts: list[Start] = field(default_factory=list)
    overrides: list[tuple[Expr, Expr]] = field(default_factory=list)
    held: list[PyomoComponent] = field(default_factory=list)
    integrals: list[PyomoComponent] = field(default_factory=list)
    clocks: list[tuple[Expr, Expr, Assignments]] = field(default_factory=list)
    crossings: list[tuple[Expr, Assignments, str]] = field(default_factory=list)
    pulse_targets: Callable[[str], Assignments] | None = None
    accounts: dict[str, KeyRule] = field(default_factory=dict)
    """The rules for "held", "fed", "made" and "left"."""
    reports: dict[str, tuple[Rule, Rule | None]] = field(default_factory=dict)
    guards: list[Guard] = field(default_factory=list)
    reads: dict[str, PyomoComponent] = field(default_factory=dict)
    drives: dict[str, Rule] = field(default_factory=dict)
    transport: Transport | None = None
    limited_states: int = 0
    """How many of its states pass through a flux limiter, whose corners keep outdating a solver's Jacobian."""


@dataclass
class UnitBuilder:
    """A rule is a function of time `t`. Other arguments are expressions at the time `now`, standing for any instant."""

    name: str
    block: PyomoBlock
    time: PyomoComponent
    elapsed: PyomoComponent
    """The time in seconds, as `elapsed[t]`. The `t` of a rule is only an index."""
    structure: Any
    derived: Mapping[str, Expr]
    signals: Mapping[str, PyomoComponent]
    settings: Mapping[str, PyomoComponent]
    """The case's own value, if any, of each parameter that this unit drives, as `settings[path][t]`."""
    properties: Mapping[str, PyomoComponent]
    """Such as "water.density", as `properties[name][t]`."""
    inlets: Mapping[str, Stream]
    outlets: Mapping[str, Stream]
    layout: Layout | None
    """None when the RTD is convolved, or there is none."""
    reactions: Mapping[str, Reaction] = field(default_factory=dict)
    """The case's reactions, each with Pyomo parameters for its numbers."""
    declared: Declared = field(default_factory=Declared)

    @property
    def now(self) -> float:
        return self.time.last()

    @property
    def flow_scale(self) -> Expr:
        """A typical mass flow here, never zero."""
        return self.derived["flow_scale"]

    def inlet(self, port: str | None = None) -> Stream:
        """Everything that arrives at a port, mixed."""
        return _port(self.inlets, port, "inlet")

    def outlet(self, port: str | None = None) -> Stream:
        """An outlet, whose flows the unit's equations must determine."""
        return _port(self.outlets, port, "outlet")

    def send(self, flow: KeyRule, port: str | None = None) -> None:
        """Write the equations outlet.flow[key, t] == flow(key, t)."""
        outlet = self.outlet(port)
        equation = Constraint(outlet.keys, self.time, rule=lambda _, key, t: outlet.flow[key, t] == flow(key, t))
        self.block.add_component(f"send_{port or 'outlet'}", equation)

    def transport(self, keys: Sequence[str], inflow: KeyRule, mean: Rule | None = None, **more: Any) -> PyomoBlock:
        """Pass flows through the unit's `nominal_rtd`. The block has `outflow` and `holdup` by key and time."""
        if "mean" not in self.derived or self.declared.transport:
            raise InputError("sheet.transport needs a `nominal_rtd`, and can be called once")
        given = Transport(tuple(keys), inflow, mean or (lambda t: self.derived["mean"]), **more)
        self.declared.transport = given
        block = (
            add_transport_balances(self, given, self.layout) if self.layout else add_convolved_transport(self, given)
        )
        self.holds(lambda key, t: block.holdup[key, t] if key in given.keys else 0.0)
        return block

    # The mass balance

    def holds(self, mass: KeyRule) -> None:
        self.declared.accounts["held"] = mass

    def feeds(self, flow: KeyRule) -> None:
        """The flow that the unit brings into the plant."""
        self.declared.accounts["fed"] = flow

    def makes(self, flow: KeyRule) -> None:
        """The flow that reaction makes; negative for what it consumes."""
        self.declared.accounts["made"] = flow

    def removes(self, flow: KeyRule) -> None:
        """The flow that leaves the plant here by no outlet."""
        self.declared.accounts["left"] = flow

    # The start

    def start(
        self,
        state: Expr,
        *,
        guess: Expr = None,
        steady: Expr = None,
        empty: Expr = None,
        scale: Expr = None,
        always: bool = False,
        positive: bool = False,
    ) -> None:
        """Say how a state starts.

        `guess` may use other variables: guesses are swept from upstream before Newton's method takes over.
        `steady` is an expression that is zero at the start, in place of the state's derivative; with `always`, at an
        empty start too. `empty` is its value at an empty start, by default the guess. `scale` is its typical size.
        A `positive` state is kept above zero during the search.
        """
        self.declared.starts.append(Start(state, guess, steady, empty, scale, always, positive))

    def initially(self, state: Expr, value: Expr) -> None:
        """Override a state once the start has been found. `value` may use the steady values of the variables."""
        self.declared.overrides.append((state, value))

    # Discrete behaviour

    def held(self, name: str, *index: Any) -> PyomoComponent:
        """A new variable over `index` and time that changes only by `every` and `when`."""
        variable = Var(*index, self.time, initialize=0.0)
        self.block.add_component(name, variable)
        self.declared.held.append(variable)
        return variable

    def every(self, period: Expr, assignments: Assignments, first: Expr = 0.0) -> None:
        """At `first` and each `period` after, give each state its new value. All use the values from before."""
        self.declared.clocks.append((period, first, assignments))

    def when(self, condition: Expr, assignments: Assignments, label: str = "") -> None:
        """At the instant that `condition` rises above zero, make the assignments, which must bring it back down."""
        self.declared.crossings.append((condition, assignments, label))

    def takes_pulses(self, landing: Callable[[str], Assignments]) -> None:
        """`landing(key)` lists the states that a pulse adds to, each with the amount for a kilogram."""
        self.declared.pulse_targets = landing

    # Results and checks

    def report(self, name: str, value: Rule, *, where: Rule | None = None) -> None:
        """Give one of the unit's `readings`. It is left empty while the flow or amount `where` is next to nothing."""
        self.declared.reports[name] = (value, where)

    def integral(self, name: str, rate: Rule, scale: Expr = None) -> PyomoComponent:
        """A new variable that integrates `rate` from zero, reported under `name`."""
        total = Var(self.time, initialize=0.0)
        self.block.add_component(name, total)
        growth = DerivativeVar(total, wrt=self.time)
        self.block.add_component(f"{name}_growth", growth)
        self.block.add_component(f"{name}_sum", Constraint(self.time, rule=lambda _, t: growth[t] == rate(t)))
        self.declared.integrals.append(total)
        self.start(total[self.now], guess=0.0, scale=scale)
        self.report(name, lambda t: total[t])
        return total

    def require(self, holds: Rule, key: str, message: str) -> None:
        """Refuse the case, naming `key` and the time, if the comparison is ever false."""
        self.declared.guards.append(Guard(holds, message, key))

    def warn_unless(self, holds: Rule, message: str) -> None:
        """Warn, with the time, if the comparison is ever false."""
        self.declared.guards.append(Guard(holds, message, None))

    # Other units

    def read(self, tag: str) -> PyomoComponent:
        """Expr tag of the plant, indexed by time."""
        if tag not in self.declared.reads:
            self.declared.reads[tag] = Var(self.time, initialize=0.0)
            self.block.add_component(f"read_{tag}", self.declared.reads[tag])
        return self.declared.reads[tag]

    def drive(self, path: str, value: Rule) -> None:
        """Set a parameter that the unit lists in `drives`."""
        self.declared.drives[path] = value


def _port(streams: Mapping[str, Stream], port: str | None, kind: str) -> Stream:
    if not streams or (port is not None and port not in streams):
        raise InputError(f"has no {kind} {quoted(port or kind)}{suggest(port or kind, streams)}")
    return streams[port or next(iter(streams))]
