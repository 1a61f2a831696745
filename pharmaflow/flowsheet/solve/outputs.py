"""What every route evaluates along the way: the tags, where each has a meaning, and the units' guards."""

from collections.abc import Iterator, Mapping, Sequence

import casadi as ca
import numpy as np

from pharmaflow.errors import InputError, Problem
from pharmaflow.flowsheet.aliases import Symbolic
from pharmaflow.flowsheet.model.builder import Guard
from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import Array, distinct, running_total
from pharmaflow.flowsheet.solve.compile.evaluator import Evaluator
from pharmaflow.flowsheet.solve.compile.system import NOW, System
from pharmaflow.flowsheet.unit import Reading
from pharmaflow.quantities import show_time

RAMP_SAMPLES = 500
SLACK = 2e-3
"""A result this far outside its bounds, as a share of its size, is numerical error, and is shown at the bound."""


def inputs_at(scenario: Scenario, names: Sequence[str], t: Array, *, before: bool = False) -> Array:
    values = np.empty((len(t), len(names)))
    for column, name in enumerate(names):
        values[:, column] = scenario.signals[name].at(t, before=before)
    return values


def changes(scenario: Scenario, names: Sequence[str]) -> Array:
    """The start, the end, and each instant between at which one of these inputs changes."""
    times = np.concatenate([[scenario.since, scenario.duration], *(scenario.signals[name].times for name in names)])
    return distinct(times[(times >= scenario.since) & (times <= scenario.duration)])


def largest_flow(scenario: Scenario, times: Array, flow: Array) -> float:
    """The spike of a pulse that passes unmixed has no real height, so it counts as spread over a short while."""
    if not scenario.pulses or len(times) < 2:
        return float(flow.max(initial=0.0))
    so_far = running_total(times, flow)
    window = scenario.resolution()
    return float(np.nanmax(np.interp(times + window, times, so_far) - so_far) / window)


def _is_beyond_bounds(values: Array, reading: Reading) -> bool:
    is_low = reading.least is not None and (values < reading.least).any()
    return bool(is_low or (reading.most is not None and (values > reading.most).any()))


class Guards:
    """Some of a system's guards, as one column that is 1 where each holds."""

    def __init__(self, system: System, chosen: list[tuple[str, Guard, Symbolic]]) -> None:
        self.system, self.listed = system, [(name, guard) for name, guard, _ in chosen]
        self.column = ca.vertcat(ca.SX(0, 1), *(expression for _, _, expression in chosen))

    def judge(self, times: Array, holding: Array) -> list[str]:
        """The warnings; or the refusal, if a requirement is broken."""
        warnings, problems = [], []
        for (name, guard), column in zip(self.listed, holding.T, strict=True):
            if len(broken := times[column == 0]):
                first, last = show_time(broken.min()), show_time(broken.max())
                if guard.key is None:
                    when = f"at {first}" if first == last else f"first at {first} and last at {last}"
                    warnings.append(f"{name}: {guard.message}, {when}.")
                else:
                    where = ".".join(filter(None, (self.system.where(name), guard.key)))
                    problems.append(Problem(where, f"{guard.message}, at {first}"))
        if problems:
            raise InputError(problems)
        return warnings


def _guards(system: System) -> tuple[Guards, Guards, Guards]:
    """Those that depend on inputs alone, those that depend on states, and all."""
    sheets = system.builders.items()
    found = [
        (n, guard, system.express(n, [guard.holds(NOW)])) for n, sheet in sheets for guard in sheet.declared.guards
    ]
    late = [ca.depends_on(expression, system.x) if system.states else False for _, _, expression in found]
    early, rest = ([one for one, is_late in zip(found, late, strict=True) if is_late == side] for side in (False, True))
    return Guards(system, early), Guards(system, rest), Guards(system, found)


def input_guards(system: System) -> Guards:
    return system.cached("guards", lambda: _guards(system))[0]


def check_inputs(system: System, spec: ModelSpec) -> list[str]:
    """Judge, before any solve, the guards that the inputs alone decide."""
    guards, scenario = input_guards(system), spec.scenario
    if not guards.listed:
        return []

    def make() -> tuple[list[str], Evaluator]:
        used = used_in(guards.column, system.u)
        function = ca.Function("g", [ca.SX(0, 1), system.u[used, :], system.p, system.t], [ca.densify(guards.column)])
        return [system.inputs[index] for index in used], Evaluator(function)

    names, evaluate = system.cached("input guards", make)
    after = changes(scenario, names)
    if any(scenario.signals[name].slopes is not None for name in names):
        after = np.union1d(after, np.interp(np.linspace(0, len(after) - 1, RAMP_SAMPLES), range(len(after)), after))
    times = np.concatenate([after, after])
    values = np.vstack([inputs_at(scenario, names, after, before=side) for side in (True, False)])
    return guards.judge(times, evaluate(np.empty((len(times), 0)), values, system.constants_of(spec), times))


def used_in(expression: Symbolic, symbols: Symbolic) -> list[int]:
    """The places in a column of symbols on which an expression depends, through comparisons too."""
    if not (symbols.numel() and expression.numel()):
        return []
    present = {symbol.element_hash() for symbol in ca.symvar(expression)}
    return [index for index, symbol in enumerate(ca.vertsplit(symbols)) if symbol.element_hash() in present]


class Outputs:
    """One column of the tags, then the flows that give them meaning, then the guards on states."""

    def __init__(self, system: System, tags: tuple[str, ...], *, input_guards: bool = False) -> None:
        """`input_guards` adds those that `check_inputs` cannot judge, since the inputs are not known beforehand."""
        self.tags = tags
        self.guards: Guards = system.cached("guards", lambda: _guards(system))[2 if input_guards else 1]
        presences = {tag: found for tag in tags if (found := system.presence(tag)) is not None}
        flows = {id(found): found for found in presences.values()}
        place = {key: len(tags) + index for index, key in enumerate(flows)}
        self.presence_columns = {tag: place[id(found)] for tag, found in presences.items()}
        self._first_guard = len(tags) + len(flows)
        self.flow_count, self.columns = len(flows), {tag: column for column, tag in enumerate(tags)}
        self.column = ca.vertcat(*map(system.tag, tags), *flows.values(), self.guards.column)
        self._end = self.column.numel()

    def judge(self, times: Array, values: Array) -> list[str]:
        return self.guards.judge(times, self.guard_columns(values))

    def flows(self, values: Array) -> Array:
        """The columns of the flows that give tags their meaning."""
        return values[:, len(self.tags) : self._first_guard]

    def guard_columns(self, values: Array) -> Array:
        return values[:, self._first_guard : self._end]

    def series(self, scenario: Scenario, times: Array, values: Array, floor: float) -> dict[str, Array]:
        """Each tag's values, empty where its flow is below `floor` times the largest."""
        series, absent = {}, {}
        for column in set(self.presence_columns.values()):
            absent[column] = values[:, column] <= max(floor * largest_flow(scenario, times, values[:, column]), 1e-20)
        for column, tag in enumerate(self.tags):
            own = values[:, column].copy()
            if tag in self.presence_columns:
                own[absent[self.presence_columns[tag]]] = np.nan
            if (reading := scenario.readings.get(tag)) and _is_beyond_bounds(own, reading):
                inside = np.clip(own, reading.least, reading.most)
                size = np.fmax.reduce(np.abs(own), initial=0.0)
                np.copyto(own, inside, where=np.abs(inside - own) <= max(SLACK * size, 1e-14))
            series[tag] = own
        return series


class StretchSeries(Mapping[str, Array]):
    """The tags of a short stretch, each made when it is asked for. `floors` are the flows that count as none."""

    def __init__(self, outputs: Outputs, scenario: Scenario, values: Array, floors: Array) -> None:
        self._outputs, self._readings, self._values, self._floors = outputs, scenario.readings, values, floors
        self._made: dict[str, Array] = {}

    def __getitem__(self, tag: str) -> Array:
        if tag not in self._made:
            outputs = self._outputs
            own = self._values[:, outputs.columns[tag]]
            if (reading := self._readings.get(tag)) and reading.least is not None:
                own = np.maximum(own, reading.least)
            if reading and reading.most is not None:
                own = np.minimum(own, reading.most)
            if column := outputs.presence_columns.get(tag):
                floor = max(self._floors[column - len(outputs.tags)], 1e-20)
                own = np.where(self._values[:, column] > floor, own, np.nan)
            self._made[tag] = own
        return self._made[tag]

    def __contains__(self, tag: object) -> bool:
        return tag in self._outputs.columns

    def __iter__(self) -> Iterator[str]:
        return iter(self._outputs.columns)

    def __len__(self) -> int:
        return len(self._outputs.columns)
