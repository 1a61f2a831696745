"""The sections that say what was modelled: the flowsheet, and the case as it was given."""

import pandas as pd

from pharmaflow.case.description import ValidatedCase
from pharmaflow.quantities import Quantity, show, show_time
from pharmaflow.report.diagram import diagram
from pharmaflow.report.document import Code, Content, Section
from pharmaflow.report.trends import list_events


def as_given(value: object) -> str:
    return show(value, value.unit, 6) if isinstance(value, Quantity) else str(value)


def flowsheet_section(case: ValidatedCase) -> Section:
    return Section("Flowsheet", [diagram(case.scenario.plant)])


def inputs_section(case: ValidatedCase) -> Section:
    scenario = case.scenario
    start = "steady state" if scenario.start == "steady" else "empty"
    content: list[Content] = [
        f"{show_time(scenario.duration)} from {start}, with results every {show_time(scenario.step)}."
    ]
    if listed := list_events(scenario):
        rows = [(number, show_time(at), text) for number, (at, _, text) in enumerate(listed, 1)]
        content.append(pd.DataFrame(rows, columns=["#", "Time", "Event"]))
    if case.changes:
        changes = [(path, "removed" if value is None else as_given(value)) for path, value in case.changes.items()]
        content.append(pd.DataFrame(changes, columns=["Changed from the case", "Value"]))
    content += [Code(text, name) for name, text in case.origin.texts.items()]
    leaves = [(path, leaf.value) for path, leaf in scenario.plant.leaves.items() if leaf.value is not None]
    content.append(Code("\n".join(f"{path} = {as_given(value)}" for path, value in leaves), "Every parameter, as read"))
    return Section("Inputs", content)
