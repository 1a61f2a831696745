"""A simulator's state as a JSON file, which can be resumed only with the case that it was saved for."""

import base64
import hashlib
import json
import math
import os
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pharmaflow.case.validation import ValidatedCase
from pharmaflow.errors import InputError, Problem, quoted
from pharmaflow.flowsheet.schedule import number_of
from pharmaflow.parameters import Leaf
from pharmaflow.quantities import Quantity, show
from pharmaflow.scenarios.simulator.simulator import Simulator
from pharmaflow.version import __version__

KIND, FORMAT = "pharmaflow simulator state", 1
MOST_DIFFERENCES = 8


def encode(state: Any) -> Any:
    """Return a state as what JSON can hold, with every digit. An array becomes its deflated bytes in Base64."""
    if isinstance(state, np.ndarray):
        array = np.ascontiguousarray(state, dtype=state.dtype.newbyteorder("<"))
        data = base64.b64encode(zlib.compress(array.tobytes(), 1)).decode()
        return {"$array": data, "dtype": array.dtype.str, "shape": list(state.shape)}
    if isinstance(state, Mapping):
        return {key: encode(item) for key, item in state.items()}
    if isinstance(state, list | tuple):
        return [encode(item) for item in state]
    state = state.item() if isinstance(state, np.generic) else state
    return {"$number": repr(state)} if isinstance(state, float) and not math.isfinite(state) else state


def decode(saved: Any) -> Any:
    if isinstance(saved, list):
        return [decode(item) for item in saved]
    if not isinstance(saved, dict):
        return saved
    if "$array" in saved:
        data = zlib.decompress(base64.b64decode(saved["$array"]))
        return np.frombuffer(data, dtype=saved["dtype"]).reshape(saved["shape"]).copy()
    return float(saved["$number"]) if "$number" in saved else {key: decode(item) for key, item in saved.items()}


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _entry(leaf: Leaf) -> list[Any]:
    """Return a value as it is compared, whatever unit it was written in, and as it is shown."""
    if isinstance(leaf.value, Quantity) and (number := number_of(leaf)) is not None:
        return [f"{number:.12g}", show(number, leaf.value.unit, 10, difference=getattr(leaf.kind, "difference", False))]
    return [str(leaf.value), quoted(leaf.value)]


def describe_case(case: ValidatedCase) -> dict[str, list[Any]]:
    """Return all that decides how a case runs on. Its title, its outputs and the run's duration and step do not."""
    scenario = case.scenario
    facts: dict[str, list[Any]] = {
        scenario.plant.key(name): [unit.type_name, f"a {unit.type_name}"] for name, unit in scenario.plant.units.items()
    }
    facts |= {path: _entry(leaf) for path, leaf in scenario.plant.leaves.items() if leaf.value is not None}
    facts["run.start"] = [scenario.start, quoted(scenario.start)]
    for path, changes in scenario.schedule.changes.items():
        rounded = [[f"{number or 0:.12g}" for number in change] for change in changes]
        facts[f"the events on {path}"] = [_digest(rounded), None]
    for path, labels in scenario.labels.items():
        facts[f"the changes of {path}"] = [_digest(labels), None]
    for index, event in enumerate(scenario.events):
        if event and event.pulse:
            facts[f"events.{index}"] = [f"{event.at} {event.description()}", None]
    for path, signal in scenario.logs.items():
        facts[f"the log of {path}"] = [
            hashlib.sha256(signal.times.tobytes() + signal.values.tobytes()).hexdigest(),
            None,
        ]
    facts |= {f"the plugin {path.name}": [case.origin.hashes.get(path.name), None] for path in case.origin.plugins}
    return facts | ({"[trace]": [repr(case.table["trace"]), None]} if "trace" in case.table else {})


def case_differences(saved: Mapping[str, list[Any]], case: ValidatedCase) -> list[Problem]:
    """Name each way in which a case differs from the one that was described."""
    now, problems = describe_case(case), list[Problem]()
    for key in dict.fromkeys([*now, *saved]):
        old, new = saved.get(key), now.get(key)
        if any(
            key.startswith(f"{where.partition('.')[2]}.")
            for where, _ in problems
            if where.startswith(("units.", "controllers."))
        ):
            continue
        if old is None or new is None:
            problems.append(Problem(key, f"is in {'this case' if old is None else 'the case that was saved'} alone"))
        elif old[0] != new[0]:
            problems.append(
                Problem(
                    key,
                    f"was {old[1]} when the state was saved, but is {new[1]}"
                    if old[1]
                    else "has changed since the state was saved",
                )
            )
    return problems


def layout_of(simulator: Simulator) -> str:
    """Return a digest of what the numbers of a state mean."""
    integration = simulator.plant.integration
    return _digest([[f"{slot.owner}.{slot.name}" for slot in integration.system.states], integration.outputs.tags])


def to_json(simulator: Simulator) -> str:
    content = {
        "time": simulator.time,
        "options": {"inputs": simulator.inputs, "trends": simulator.trends, "unknown_start": simulator.unknown_start},
        "case": describe_case(simulator.case),
        "layout": layout_of(simulator),
        "state": encode(simulator.state()),
    }
    header = {"kind": KIND, "format": FORMAT, "pharmaflow": __version__, "sha256": _digest(content)}
    return json.dumps(header | content, allow_nan=False)


def from_json(text: str, case: ValidatedCase, inputs: Iterable[str] | None = None) -> Simulator:
    """Return the simulator that was saved. `inputs`, if they are given, must be those that it had."""
    try:
        saved = json.loads(text)
    except (ValueError, RecursionError):
        saved = None
    if not isinstance(saved, dict) or saved.get("kind") != KIND:
        raise InputError("is not a simulator's state, or is cut short; `simulator.save` writes one")
    if saved.get("format") != FORMAT:
        raise InputError(
            f"has format {saved.get('format')}, and this version reads format {FORMAT}; upgrade pharmaflow"
        )
    content = {key: saved.get(key) for key in ("time", "options", "case", "layout", "state")}
    if _digest(content) != saved.get("sha256"):
        raise InputError("has been damaged or edited since it was saved")
    if differences := case_differences(saved["case"], case):
        raise InputError([Problem("", "was saved for another case"), *differences[:MOST_DIFFERENCES]])
    options = saved["options"]
    if inputs is not None and set([inputs] if isinstance(inputs, str) else inputs) != set(options["inputs"]):
        listed = ", ".join(map(quoted, options["inputs"])) or "none"
        raise InputError(f"must be those that the state was saved with ({listed}); leave them out", where="inputs")
    simulator = Simulator(case, **options)
    if layout_of(simulator) != saved["layout"]:
        raise InputError(
            f"was saved by pharmaflow {saved.get('pharmaflow')} for other equations than this case now has"
        )
    simulator.restore(decode(saved["state"]))
    return simulator


def save(simulator: Simulator, path: Path) -> None:
    """Write the state in one move, so that a failure leaves the last one whole. No other kind of file is replaced."""
    text, draft = to_json(simulator), path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        if path.exists() and path.stat().st_size:
            with path.open("rb") as file:
                if KIND.encode() not in file.read(200):
                    raise InputError("exists, and is not a simulator's state; choose another name", source=str(path))
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("w", encoding="utf-8") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror or error}", source=str(path)) from None


def resume(path: Path, case: ValidatedCase, inputs: Iterable[str] | None = None) -> Simulator:
    try:
        return from_json(path.read_text(encoding="utf-8-sig", errors="replace"), case, inputs)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror or error}", source=str(path)) from None
    except InputError as error:
        raise InputError(error.problems, source=error.source or str(path)) from None
