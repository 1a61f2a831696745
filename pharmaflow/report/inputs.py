"""The sections that say what was modelled: the flowsheet, and the case as it was given."""

import pandas as pd

from pharmaflow.case.validation import ValidatedCase
from pharmaflow.quantities import Quantity, show, show_time
from pharmaflow.report.diagram import draw_flowsheet
from pharmaflow.report.document import Code, Content, Section
from pharmaflow.report.trends import list_events


def format_parameter(value: object) -> str:
    """Return a value in the unit in which the case gave it."""
    return show(value, value.unit, 6) if isinstance(value, Quantity) else str(value)


def build_flowsheet_section(case: ValidatedCase) -> Section:
    return Section("Flowsheet", [draw_flowsheet(case.scenario.plant)])


def build_inputs_section(case: ValidatedCase) -> Section:
    """List the events, the changes, the text of each file and every parameter."""
    scenario = case.scenario
    start = "steady state" if scenario.start == "steady" else "empty"
    content: list[Content] = [
        f"{show_time(scenario.duration)} from {start}, with results every {show_time(scenario.step)}."
    ]
    if events := list_events(scenario):
        rows = [(number, show_time(at), text) for number, (at, _, text) in enumerate(events, 1)]
        content.append(pd.DataFrame(rows, columns=["#", "Time", "Event"]))
    for index, event in scenario.conditional_events.items():
        content.append(f"events.{index}, whenever {event.when and event.when.description()}: {event.description()}")
    if case.changes:
        changes = [
            (path, "removed" if value is None else format_parameter(value)) for path, value in case.changes.items()
        ]
        content.append(pd.DataFrame(changes, columns=["Changed from the case", "Value"]))
    content += [Code(text, name) for name, text in case.origin.texts.items()]
    leaves = [(path, leaf.value) for path, leaf in scenario.plant.leaves.items() if leaf.value is not None]
    content.append(
        Code("\n".join(f"{path} = {format_parameter(value)}" for path, value in leaves), "Every parameter, as read")
    )
    return Section("Inputs", content)
