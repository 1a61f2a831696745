"""A pulse as a short burst of flow, since a discretised model cannot hold a jump of its states."""

from pyomo.core.expr import identify_variables, replace_expressions

from pharmaflow.errors import InputError
from pharmaflow.flowsheet.aliases import Expr
from pharmaflow.flowsheet.model.assembly import Assembly
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.solve.compile.variables import Inventory
from pharmaflow.flowsheet.solve.export.instant import Instant, list_variables, rewrite_equations


def burst_length(scenario: Scenario) -> float:
    """Return a time, in seconds, that is far shorter than anything in which the plant responds."""
    return max(float(f"{scenario.resolution() / 100:.1g}"), 0.001)


def burst_times(scenario: Scenario) -> list[float]:
    """Return when each burst begins and ends."""
    times = [round(pulse.at + offset, 7) for pulse in scenario.pulses for offset in (0.0, burst_length(scenario))]
    return [t for t in times if t <= scenario.duration]


def add_bursts(assembly: Assembly, found: Inventory) -> None:
    """In each balance that a pulse adds to, write (accumulation − the burst's flow) for the accumulation."""
    scenario, time, length = assembly.scenario, assembly.model.time, burst_length(assembly.scenario)
    rates = {id(found.states[index].at(time.last())): rate for index, rate in found.rates.items()}
    landings = []
    for pulse in scenario.pulses:
        targets = assembly.builders[pulse.into].declared.pulse_targets
        for state, share in targets(pulse.key) if targets else ():
            if id(state) not in rates:
                cause = "a pulse adds to one of its held variables, which has no continuous form"
                raise InputError(cause, where=scenario.plant.key(pulse.into))
            landings.append((pulse.at, rates[id(state)], share * pulse.mass / length))
    by_time: dict[float, dict[int, Expr]] = {}

    def substitutes_at(t: float) -> dict[int, Expr]:
        if t not in by_time:
            by_time[t] = {}
            if active := [(rate, flow) for at, rate, flow in landings if at < t <= round(at + length, 7)]:
                instant = Instant(assembly, found, t, [slot.at(t) for slot in list_variables(found)])
                for rate, flow in active:
                    by_time[t][id(rate.at(t))] = by_time[t].get(id(rate.at(t)), rate.at(t)) - instant(flow)
        return by_time[t]

    pulsed = {id(rate.at(time.last())) for _, rate, _ in landings}
    balances = {
        id(slot.component): slot
        for slot in found.equations
        if any(id(variable) in pulsed for variable in identify_variables(slot.at(time.last()).expr))
    }

    def subtract_bursts(equation: Expr, _: object, t: float) -> Expr:
        substitutes = substitutes_at(t)
        return replace_expressions(equation, substitutes, remove_named_expressions=True) if substitutes else equation

    for slot in balances.values():
        rewrite_equations(slot, subtract_bursts)
