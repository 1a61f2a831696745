"""The report of `pharmaflow check`: a case validated, built and listed, but not solved."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from pharmaflow.report.document import Document, Section
from pharmaflow.report.inputs import build_flowsheet_section, build_inputs_section, format_parameter

if TYPE_CHECKING:
    from pharmaflow.scenarios.check import CaseCheck


def build_document(check: CaseCheck) -> Document:
    """List the tags and the parameters of a case, and say how it would be solved."""
    case, scenario, route = check.case, check.case.scenario, check.route
    tags = pd.DataFrame(
        [(tag, reading.unit, reading.meaning) for tag, reading in scenario.readings.items()],
        columns=["Tag", "Unit", "Meaning"],
    )
    unit_count = len(scenario.plant.units) - scenario.plant.has_event_block
    drivers = {**dict.fromkeys(scenario.inputs, "events"), **dict.fromkeys(case.logs, "a log"), **scenario.drivers}
    rows = [
        (path, "" if leaf.value is None else format_parameter(leaf.value), drivers.get(path, ""))
        for path, leaf in scenario.plant.leaves.items()
        if leaf.kind and (leaf.value is not None or path in drivers)
    ]
    parameters = pd.DataFrame(rows, columns=["Parameter", "Value", "Changed by"])
    counts = {"unit": unit_count, "component": len(scenario.components), "event": len(scenario.events)}
    units, components, events = (f"{count} {word}{'s' * (count != 1)}" for word, count in counts.items())
    return Document(
        title=case.title,
        kind="Check",
        findings=[
            f"The case is valid: {units}, {components} and {events}. It will be solved by the {route} route.",
            f"Degrees of freedom: {check.degrees_of_freedom} "
            f"({check.unknowns} unknowns, {check.equations} equations an instant).",
        ],
        summary={
            "route": route,
            "degrees_of_freedom": check.degrees_of_freedom,
            "tags": {tag: reading.unit for tag, reading in scenario.readings.items()},
            "parameters": scenario.numbers,
        },
        sections=lambda: [
            build_flowsheet_section(case),
            Section("Tags", [tags]),
            Section("Parameters", [parameters]),
            build_inputs_section(case),
        ],
        warnings=check.warnings,
        tables={"tags.csv": tags, "parameters.csv": parameters},
        inputs=case.hashes,
    )
