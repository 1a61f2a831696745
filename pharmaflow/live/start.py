"""A journal's first record: the case that it belongs to, its time zero and the values that the model started from."""

from collections.abc import Mapping
from typing import Any

from pharmaflow.errors import InputError, Problem
from pharmaflow.historian.journal.records import FORMAT
from pharmaflow.live.model import LiveModel
from pharmaflow.live.samples import Value
from pharmaflow.parameters import Label, Measure
from pharmaflow.scenarios.simulator.saved_state import MOST_DIFFERENCES, case_differences, describe_case
from pharmaflow.version import __version__

UNKNOWN_LOT = "unknown"


def _stand_in(model: LiveModel, path: str) -> Value:
    """Return the value to start from, for an input whose first sample is bad."""
    channel, value = model.setup.inputs[path], model.case.scenario.plant.leaves[path].value
    if isinstance(channel.kind, Label):
        return UNKNOWN_LOT
    return channel.from_si(value) if isinstance(channel.kind, Measure) else value


def _settings(model: LiveModel) -> dict[str, str]:
    """Return all that decides a journal's steps, beyond the plant. The server's address and the duration do not."""
    settings = {own.where: f"{own.node} {own.unit.text} {own.max_age}" for own in model.setup.subscribed.values()}
    settings["run.step"] = f"{model.case.scenario.step:.12g}"
    return settings | ({"correction": repr(model.correction.table)} if model.correction else {})


def describe_start(model: LiveModel, origin: float, first: Mapping[str, Value]) -> dict[str, Any]:
    assumed = {path: _stand_in(model, path) for path, value in first.items() if value is None}
    return {
        "format": FORMAT,
        "pharmaflow": __version__,
        "title": model.case.title,
        "files": model.case.hashes,
        "origin": origin,
        "step": model.case.scenario.step,
        "tags": {
            name: [own.node, own.unit.text, isinstance(own.kind, Label) or bool(getattr(own.kind, "words", ()))]
            for name, own in model.setup.subscribed.items()
        },
        "first": {**first, **assumed},
        "assumed": assumed,
        "case": describe_case(model.case),
        "settings": _settings(model),
    }


def check_start(model: LiveModel, start: Mapping[str, Any]) -> None:
    """Refuse to go on with the journal of another case."""
    old, new = start["settings"], _settings(model)
    differences = case_differences(start["case"], model.case)
    differences += [Problem(key, "has changed") for key in {**old, **new} if old.get(key) != new.get(key)]
    if differences:
        cause = "the folder's journal belongs to another case; undo these changes, or choose another folder with --out"
        raise InputError([Problem("", cause), *differences[:MOST_DIFFERENCES]])
