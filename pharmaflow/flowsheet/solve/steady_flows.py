"""A scenario whose nominal flows are those of its real steady state.

Before a solve, flows follow from the feeders' rates and fixed shares. That is only a guess behind a filter, a dryer or
a pump, and for a feeder that a controller drives.
"""

import math
from dataclasses import replace

import numpy as np

from pharmaflow.errors import InputError, SolverError
from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.solve.compile.evaluator import Evaluator, silenced
from pharmaflow.flowsheet.solve.compile.system import NOW, compile_system
from pharmaflow.flowsheet.solve.initialisation import initialise
from pharmaflow.flowsheet.solve.routes import select_route


def steady_flows(scenario: Scenario) -> dict[tuple[str, str], dict[str, float]]:
    """Each component's flow by each outlet, at the steady state of the first values."""
    steady = replace(scenario, start="steady")
    spec = ModelSpec(steady, convolved=select_route(steady) == "convolve")
    system, names = compile_system(spec), scenario.components
    outlets = system.assembly.outlets

    def flows() -> Evaluator:
        column = system.translate.column(stream.component(name, NOW) for stream in outlets.values() for name in names)
        return Evaluator(system.function(column))

    inputs = np.array([steady.signals[name].first for name in system.inputs])
    with silenced():
        states = initialise(system, spec).found
    found = system.cached("outlet flows", flows).once(states, inputs, system.constants_of(spec), 0.0)
    rows = np.where(found > 1e-12 * found.max(), found, 0.0).reshape(len(outlets), len(names)).tolist()
    return {outlet: dict(zip(names, row, strict=True)) for outlet, row in zip(outlets, rows, strict=True)}


def with_steady_flows(scenario: Scenario) -> Scenario:
    """The scenario itself if its nominal flows are right, or if it has no steady state."""
    plant = scenario.plant
    try:
        flows = {outlet: sum(own.values()) for outlet, own in steady_flows(scenario).items()}
    except (InputError, SolverError):
        return scenario
    nominal = {link[:2]: plant.flows[link.source] * plant.running_links.get(link, 0.0) for link in plant.links}
    if all(math.isclose(flows[stream], flow, rel_tol=1e-7) for stream, flow in nominal.items()):
        return scenario
    driven = {path.partition(".")[0] for path in scenario.drivers} & plant.feeds.keys()
    feeds = {name: flows[name, plant.units[name].outlets[0]] for name in driven}
    return replace(scenario, plant=replace(plant, steady_flows=flows, driven_feeds=feeds))
