"""Saves what every shipped example gives, or compares with what was saved, to show that a change alters no result.

    python tools/snapshot.py save FOLDER [WORD …]      on the commit that you trust
    python tools/snapshot.py compare FOLDER [WORD …]   after the change

A snapshot holds the tables and the summary of each verb that an example offers, and the names of its Pyomo components.
With words, only the snapshots whose name (such as "lots.trace") contains one of them are made.
"""

import json
import math
import sys
import tomllib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pharmaflow as pf
from pharmaflow.case import files

VERBS = {"estimate": "estimate", "optimise": "optimise", "study": "study", "trace": "trace", "campaign": "fit_campaign"}
"""The method of a Case that each table of a case file is for."""
TOLERANCE = 1e-9


def _result(example: str, verb: str) -> Any:
    result = getattr(pf.load(example), verb)()
    tables = {name: table.to_dict("list") for name, table in result.tables.items()}
    return {"summary": result.summary, "tables": tables}


def _pyomo_names(example: str) -> Any:
    return sorted(component.name for component in pf.load(example).to_pyomo().component_objects())


def _snapshots() -> Iterator[tuple[str, Callable[[], Any]]]:
    for example in files.example_names():
        tables = tomllib.loads((files.EXAMPLES / f"{example}.toml").read_text(encoding="utf-8"))
        for verb in ("check", "run", *(verb for table, verb in VERBS.items() if table in tables)):
            yield f"{example}.{verb}", partial(_result, example, verb)
        yield f"{example}.pyomo", partial(_pyomo_names, example)
    yield "direct-compression.show_rtd", partial(_result, "direct-compression", "show_rtd")


def _differences(old: Any, new: Any, path: str, scale: float = 0.0) -> Iterator[str]:
    """`scale` is the largest number in the column, beside which rounding is judged."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old:
            yield from _differences(old[key], new.get(key, "<absent>"), f"{path}/{key}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        scale = max((abs(value) for value in old if isinstance(value, float) and math.isfinite(value)), default=0.0)
        found = (
            text
            for i, pair in enumerate(zip(old, new, strict=True))
            for text in _differences(*pair, f"{path}/{i}", scale)
        )
        if first := next(found, None):
            yield first
    elif isinstance(old, float) and isinstance(new, float):
        close = math.isclose(old, new, rel_tol=TOLERANCE, abs_tol=TOLERANCE * scale)
        if not (close or (math.isnan(old) and math.isnan(new))):
            yield f"{path}: {old!r} became {new!r}"
    elif old != new:
        yield f"{path}: {str(old)[:200]} became {str(new)[:200]}"


def main(action: str, folder: Path, words: list[str]) -> int:
    changed = 0
    for name, make in _snapshots():
        if words and not any(word in name for word in words):
            continue
        try:
            content = json.dumps(make(), default=str)
        except pf.InputError as refusal:
            content = json.dumps({"refused": str(refusal)})
        file = folder / f"{name}.json"
        if action == "save":
            folder.mkdir(parents=True, exist_ok=True)
            file.write_text(content, encoding="utf-8")
        elif file.exists():
            found = list(_differences(json.loads(file.read_text(encoding="utf-8")), json.loads(content), name))
            changed += bool(found)
            print("\n".join(found[:10]) or f"{name}: the same", flush=True)
    return 1 if changed else 0


if __name__ == "__main__":
    if len(sys.argv) < 3 or sys.argv[1] not in ("save", "compare"):
        sys.exit(__doc__)
    sys.exit(main(sys.argv[1], Path(sys.argv[2]), sys.argv[3:]))
