"""A model's specification as one Pyomo DAE model: a block for each unit, and an arc for each stream."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pyomo.common.log import LoggingIntercept
from pyomo.common.numeric_types import RegisterNumericType
from pyomo.core import Block, ConcreteModel, Constraint, Expression, Param, Reals, Var
from pyomo.core.expr import NumericValue, identify_mutable_parameters, identify_variables
from pyomo.dae import ContinuousSet
from pyomo.network import Arc, Port

from pharmaflow.errors import InputError, Problem, collect_problems, quoted
from pharmaflow.flowsheet.aliases import Expr, PyomoBlock, PyomoComponent
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.model.builder import Rule, UnitBuilder
from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.model.user_units import build_own
from pharmaflow.flowsheet.streams import TEMPERATURE_FLOW, Stream, component_of, components_in, mass_keys
from pharmaflow.parameters import Label, Parameters
from pharmaflow.quantities import Quantity

FLOW_FLOOR = 1e-9
# Pyomo announces on the terminal each type of number that it has not been told of.
RegisterNumericType(Quantity)


def _symbolic(value: Any, path: str, symbols: Mapping[str, PyomoComponent]) -> Any:
    """A copy of a table with Pyomo parameters for its numbers, so that no number can be baked into an equation."""
    if isinstance(value, Parameters):
        fields = {name: _symbolic(getattr(value, name), f"{path}.{name}", symbols) for name in type(value).model_fields}
        return type(value).model_construct(value.model_fields_set, **fields)
    if isinstance(value, Mapping):
        return {key: _symbolic(item, f"{path}.{key}", symbols) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return tuple(_symbolic(item, f"{path}.{index}", symbols) for index, item in enumerate(value))
    return symbols.get(path, value)


def _add(block: PyomoBlock, name: str, component: PyomoComponent) -> PyomoComponent:
    block.add_component(f"{name}_" if hasattr(block, name) else name, component)
    return component


class Assembly:
    """`model.units[name]` is a unit's block, and `model.parameters[name]` holds its parameters."""

    def __init__(
        self,
        spec: ModelSpec,
        times: Sequence[float],
        add_unknowns: Callable[[PyomoBlock], Mapping[str, Rule]] | None = None,
    ) -> None:
        """`add_unknowns` adds variables to the model, and returns a rule for each number that follows from them."""
        self.spec, self.scenario = spec, spec.scenario
        self.model = model = ConcreteModel(name="flowsheet")
        model.time = ContinuousSet(initialize=times)
        model.elapsed = self._over_time(lambda t: t)
        model.units = Block(list(self.scenario.contexts))
        shared_tables = ["components.", "reactions."] if self.scenario.plant.reactions else ["components."]
        model.parameters = Block([*self.scenario.contexts, *shared_tables])
        model.streams = Block()
        self.parameters: dict[str, PyomoComponent] = {}
        """The Param over time of each path and signal."""
        self.derived: dict[str, PyomoComponent] = {}
        """The scalar Param of each "unit::name"."""
        self.symbols: dict[str, PyomoComponent] = {}
        """What each path means in the equations: its Param, or a Var if a controller drives it."""
        self.tags: dict[str, tuple[Rule, Rule | None]] = {}
        self.builders: dict[str, UnitBuilder] = {}
        self.outlets: dict[tuple[str, str], Stream] = {}
        self._following = add_unknowns(model) if add_unknowns else {}
        self._add_parameters()
        self._reactions = _symbolic(self.scenario.plant.reactions, "reactions", self.symbols)
        for context in self.scenario.contexts.values():
            self._add_outlets(context)
        problems: list[Problem] = []
        for stage in (self._build, self._join):
            for context in self.scenario.contexts.values():
                with collect_problems(problems, self.scenario.plant.key(context.name)):
                    stage(context)
            if problems:
                raise InputError(problems)

    def _over_time(self, value: Callable[[float], float]) -> PyomoComponent:
        # A default rule also gives values at the points that a discretisation adds later.
        return Param(self.model.time, mutable=True, within=Reals, default=lambda _, t: value(t))

    def _add_parameter(self, block: PyomoBlock, local: str, name: str) -> PyomoComponent:
        signal, number = self.scenario.signals.get(name), self.scenario.numbers.get(name, 0.0)
        if rule := self._following.get(name):
            parameter = Expression(self.model.time, rule=lambda _, t: rule(t))
        else:
            # A collocation point at an event closes the element before it.
            parameter = self._over_time(lambda t: float(signal.at(t, before=True)) if signal else number)
        self.parameters[name] = _add(block, local, parameter)
        return parameter

    def _add_parameters(self) -> None:
        scenario, blocks = self.scenario, self.model.parameters
        for path, leaf in scenario.plant.leaves.items():
            name, _, key = path.partition(".")
            block = blocks[name if name in scenario.contexts else f"{name}."]
            if isinstance(leaf.kind, Label):
                self.symbols[path] = None
            elif path in scenario.numbers:
                self.symbols[path] = self._add_parameter(block, key, path)
            if path in scenario.drivers:
                driven = Var(self.model.time, initialize=scenario.numbers.get(path, 0.0))
                self.symbols[path] = _add(self.model.units[name], f"driven_{key}", driven)
        for name, numbers in self.spec.derived.items():
            constants = _add(
                blocks[name], "derived", Param(list(numbers), mutable=True, within=Reals, initialize=numbers)
            )
            self.derived |= {f"{name}::{key}": constants[key] for key in numbers}
        self.derived |= {name: rule(0.0) for name, rule in self._following.items() if name in self.derived}

    def _add_outlets(self, context: UnitContext) -> None:
        block = self.model.units[context.name]
        for port in context.unit.destinations():
            flow = _add(block, f"{port}_flow", Var(context.outlet_keys(port), self.model.time, initialize=0.0))
            _add(block, f"{port}_port", Port(initialize={"flow": flow}))
            self.outlets[context.name, port] = Stream(context.outlet_keys(port), flow, self._flow_floor(context))

    def _flow_floor(self, context: UnitContext) -> Expr:
        return FLOW_FLOOR * self.derived[f"{context.name}::flow_scale"]

    def _mixed_inlet(self, context: UnitContext, port: str) -> Stream:
        block, arrivals = self.model.units[context.name], []
        for link in self.scenario.plant.arriving[context.name]:
            if link.inlet == port:
                keys, name = self.scenario.stream_keys[link.source, link.outlet], f"from_{link.source}_{link.outlet}"
                flow = _add(block, name, Var(keys, self.model.time, initialize=0.0))
                end = _add(block, f"{name}_port", Port(initialize={"flow": flow}))
                start = self.model.units[link.source].component(f"{link.outlet}_port")
                _add(
                    self.model.streams,
                    f"{link.source}_{link.outlet}_to_{context.name}",
                    Arc(source=start, destination=end),
                )
                arrivals.append(Stream(keys, flow, self._flow_floor(context)))
        keys = context.inlet_keys(port)
        mixed = Expression(keys, self.model.time, rule=lambda _, key, t: sum(one.get(key, t) for one in arrivals))
        return Stream(keys, _add(block, f"{port}_flow", mixed), self._flow_floor(context), tuple(arrivals))

    def _build(self, context: UnitContext) -> None:
        name, unit, model = context.name, context.unit, self.model
        made = self.spec.networks.get(name)
        own_signals = [key.removeprefix(f"{name}:") for key in self.scenario.signals if key.startswith(f"{name}:")]
        sheet = self.builders[name] = UnitBuilder(
            name=name,
            block=model.units[name],
            time=model.time,
            elapsed=model.elapsed,
            structure=self.spec.structures[name],
            derived={key: self.derived[f"{name}::{key}"] for key in self.spec.derived[name]},
            signals={k: self._add_parameter(model.parameters[name], f"signal_{k}", f"{name}:{k}") for k in own_signals},
            settings={path: self.parameters[path] for path in unit.drives().values() if path in self.parameters},
            properties={p.partition(".")[2]: v for p, v in self.parameters.items() if p.startswith("components.")},
            inlets={port: self._mixed_inlet(context, port) for port in unit.inlets},
            outlets={port: self.outlets[name, port] for port in unit.destinations()},
            layout=made.layout if made else None,
            reactions=self._reactions,
        )
        # Pyomo logs a rule's failure to the terminal before raising it.
        with LoggingIntercept(module="pyomo"):
            if unit.is_built_in():
                _symbolic(unit, name, self.symbols).build(sheet.block, sheet)
            else:
                build_own(_symbolic(unit, name, self.symbols), sheet, context.keys, self._numbers_within_reach(sheet))
        self.tags |= {
            f"{name}.{key}": rules for key, rules in (_stream_tags(context, sheet) | sheet.declared.reports).items()
        }
        self.tags |= {f"{name}:{key}": (rule, None) for key, rule in _tracing_tags(context, sheet).items()}
        if missing := [key for key in context.readings if f"{name}.{key}" not in self.tags]:
            raise InputError(f"declares the result {quoted(missing[0])}, but its build method does not give it")

    def _numbers_within_reach(self, sheet: UnitBuilder) -> list[PyomoComponent]:
        own = [parameter for path, parameter in self.parameters.items() if path.startswith(f"{sheet.name}.")]
        over_time = [*own, *sheet.settings.values(), *sheet.properties.values()]
        flows = sheet.block.component_data_objects(Var)
        numbers = [*(parameter[t] for parameter in over_time for t in sheet.time), *sheet.derived.values(), *flows]
        return [number for number in numbers if not number.is_expression_type()]

    def rule(self, tag: str) -> Rule:
        """A result, or else a parameter."""
        if tag in self.tags:
            return self.tags[tag][0]
        self.scenario.reading(tag)
        return lambda t: self.symbols[tag][t]

    def _join(self, context: UnitContext) -> None:
        sheet = self.builders[context.name]
        pairs = [(f"reading_{tag}", variable, self.rule(tag)) for tag, variable in sheet.declared.reads.items()]
        for path, value in sheet.declared.drives.items():
            if self.scenario.drivers.get(path) != context.name:
                raise InputError(f"drives {quoted(path)} without listing it in `drives`")
            pairs.append((f"driving_{path}", self.symbols[path], value))
        for name, variable, value in pairs:
            _add(sheet.block, name, Constraint(sheet.time, rule=_equal(variable, value)))
        if context.pulsed_keys and not (sheet.declared.pulse_targets or sheet.declared.transport):
            raise InputError("has no hold-up for a pulse to drop into; send the pulse into a unit that has")
        for period, first, _ in sheet.declared.clocks:
            self._require_constant_timer(period)
            self._require_constant_timer(first)

    def _require_constant_timer(self, timing: Expr) -> None:
        """A timer is set once, at the start, so a later change to its period would be ignored."""
        if not isinstance(timing, NumericValue):
            return
        used = [*identify_mutable_parameters(timing), *identify_variables(timing, include_fixed=False)]
        changing = {id(self.parameters[name]): name for name in self.scenario.signals if name in self.parameters}
        changing |= {id(self.symbols[path]): path for path in self.scenario.drivers if path in self.symbols}
        for number in used:
            name = changing.get(id(number.parent_component()))
            if name or number.is_variable_type():
                what = quoted(name or number.parent_component().local_name)
                raise InputError(f"{what} times the updates of sheet.every, so it cannot change during a run")


def _equal(variable: PyomoComponent, value: Rule) -> Callable[[PyomoComponent, float], PyomoComponent]:
    return lambda _, t: variable[t] == value(t)


def account(sheet: UnitBuilder, kind: str, keys: Sequence[str], component: str | None = None) -> Rule:
    """The sum of one of a unit's accounts over the mass keys, or over those of one component."""
    rule = sheet.declared.accounts.get(kind)
    chosen = [key for key in mass_keys(keys) if component in (None, component_of(key))]
    return lambda t: sum(rule(key, t) for key in chosen) if rule else 0.0


def _bound(method: Callable[[str, float], PyomoComponent], component: str) -> Rule:
    return lambda t: method(component, t)


def _stream_tags(context: UnitContext, sheet: UnitBuilder) -> dict[str, tuple[Rule, Rule | None]]:
    tags: dict[str, tuple[Rule, Rule | None]] = {}
    for prefix, port in context.stream_tags.items():
        stream = sheet.outlet(port) if port else sheet.inlet()
        tags[f"{prefix}flow"] = (stream.total, None)
        tags |= {
            f"{prefix}fraction.{c}": (_bound(stream.fraction, c), stream.total) for c in components_in(stream.keys)
        }
        if TEMPERATURE_FLOW in stream.keys:
            tags[f"{prefix}temperature"] = (stream.temperature, stream.total)
    if "held" in sheet.declared.accounts:
        tags["holdup"] = (account(sheet, "held", context.keys), None)
    return tags


def _tracing_tags(context: UnitContext, sheet: UnitBuilder) -> dict[str, Rule]:
    """Tags for passes over a trajectory, not for users: "unit:out.port.key" and the like."""
    tags: dict[str, Rule] = {}
    streams = {f"out.{port}": stream for port, stream in sheet.outlets.items()}
    for prefix, stream in (streams | ({"in": sheet.inlet()} if sheet.inlets else {})).items():
        tags |= {f"{prefix}.{key}": _bound(stream.get, key) for key in mass_keys(stream.keys)}
    tags |= {"in": sheet.inlet().total} if sheet.inlets else {}
    tags |= {
        f"{kind}.{key}": account(sheet, kind, [key]) for kind in ("fed", "held") for key in mass_keys(context.keys)
    }
    if given := sheet.declared.transport:
        rtd, tags["mean"] = sheet.block.transport, given.mean
        for key in given.keys:
            tags[f"rtd.out.{key}"] = _bound(lambda key, t: rtd.outflow[key, t], key)
            tags[f"rtd.held.{key}"] = _bound(lambda key, t: rtd.holdup[key, t], key)
    return tags
