"""The document of `pharmaflow check`: a case validated, built and listed, but not solved."""

import pandas as pd

from pharmaflow.case.description import ValidatedCase
from pharmaflow.errors import blaming
from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.solve.compile.system import compiled
from pharmaflow.flowsheet.solve.outputs import check_inputs
from pharmaflow.flowsheet.solve.routes import select_route
from pharmaflow.report.document import Document, Section
from pharmaflow.report.inputs import as_given, flowsheet_section, inputs_section


def document(case: ValidatedCase) -> Document:
    scenario = case.scenario
    with blaming(case.origin.name):
        route = select_route(scenario, case.route)
        spec = ModelSpec(scenario, convolved=route == "convolve")
        system = compiled(spec)
        warnings = [*case.warnings, *scenario.warnings(), *check_inputs(system, spec)]
    tags = pd.DataFrame(
        [(t, r.unit, r.meaning) for t, r in scenario.readings.items()], columns=["Tag", "Unit", "Meaning"]
    )
    drivers = {**dict.fromkeys(scenario.inputs, "events"), **dict.fromkeys(case.logs, "a log"), **scenario.drivers}
    rows = [
        (path, "" if leaf.value is None else as_given(leaf.value), drivers.get(path, ""))
        for path, leaf in scenario.plant.leaves.items()
        if leaf.kind and (leaf.value is not None or path in drivers)
    ]
    parameters = pd.DataFrame(rows, columns=["Parameter", "Value", "Changed by"])
    unknowns, equations = system.size
    return Document(
        title=case.title,
        kind="Check",
        findings=[
            f"The case is valid: {len(scenario.plant.units)} units, {len(scenario.components)} components and "
            f"{len(scenario.events)} events. It will be solved by the {route} route.",
            f"Degrees of freedom: {unknowns - equations} ({unknowns} unknowns, {equations} equations an instant).",
        ],
        summary={
            "route": route,
            "degrees_of_freedom": unknowns - equations,
            "tags": {tag: reading.unit for tag, reading in scenario.readings.items()},
            "parameters": scenario.numbers,
        },
        sections=lambda: [
            flowsheet_section(case),
            Section("Tags", [tags]),
            Section("Parameters", [parameters]),
            inputs_section(case),
        ],
        warnings=warnings,
        tables={"tags.csv": tags, "parameters.csv": parameters},
        inputs=case.hashes,
    )
