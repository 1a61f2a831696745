"""A case written back as text, with its changes made and its author's comments kept."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import Comment, Table, Whitespace

from pharmaflow.case import files
from pharmaflow.case.description import ValidatedCase
from pharmaflow.errors import InputError
from pharmaflow.parameters import Parameters, replaced
from pharmaflow.quantities import Quantity, scale, show

DIGITS = 10


def _portable(table: Any, differences: set[int], folder: Path) -> Any:
    """A case's table as TOML can hold it, with each file found from any folder."""
    plain = _plain(table, differences)
    return files.with_files(plain, lambda name: (folder / name.replace("\\", "/")).resolve().as_posix())


def _plain(value: Any, differences: set[int]) -> Any:
    if isinstance(value, Parameters):
        value = value.as_table()
    if isinstance(value, Mapping):
        return {key: _plain(item, differences) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(item, differences) for item in value]
    if isinstance(value, Quantity):
        text = show(value, value.unit, DIGITS, difference=id(value) in differences)
        return text if value.unit else float(text)
    if isinstance(value, type):
        return getattr(value, "type_name", "") or value.__name__
    return value.item() if hasattr(value, "item") else value


def _inline(value: Any) -> Any:
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update({key: _inline(item) for key, item in value.items()})
        return table
    if isinstance(value, list):
        array = tomlkit.array()
        array.extend(map(_inline, value))
        return array
    return value


def _add(node: Any, key: str, value: Any) -> None:
    """The comments that end a table head the next one, so a new key goes before them."""
    body = node.value.body if isinstance(node, Table) else []
    trailing: list[Any] = []
    while body and body[-1][0] is None and isinstance(body[-1][1], Comment | Whitespace):
        trailing.insert(0, body.pop())
    node[key] = value
    body += trailing


def _edit(node: Any, own: Any, base: Any, wanted: Any, depth: int = 0) -> None:
    """Change `node`, which reads as `own`, so that laid over `base` it gives `wanted`."""
    base = base if isinstance(base, dict) else {}
    if isinstance(wanted, dict):
        for key in [key for key in own if key not in wanted]:
            del node[key]
    for key, value in wanted.items() if isinstance(wanted, dict) else enumerate(wanted):
        if isinstance(own, dict) and key not in own:
            if key not in base or base[key] != value:
                new = _beyond(base.get(key), value) if key != "to" else value
                _add(node, str(key), new if depth == 0 or (depth == 1 and node.get("type") is None) else _inline(new))
        elif isinstance(value, dict) and isinstance(own[key], dict):
            inherits = key != "to" and files.merged(base.get(key), own[key]) is not own[key]
            _edit(node[key], own[key], base.get(key) if inherits else None, value, depth + 1)
        elif isinstance(value, list) and isinstance(own[key], list) and len(value) == len(own[key]):
            _edit(node[key], own[key], None, value, depth + 1)
        elif own[key] != value:
            node[key] = _inline(value) if depth else value


def _beyond(base: Any, wanted: Any) -> Any:
    """The least that must be laid over `base`."""
    if not (isinstance(base, dict) and isinstance(wanted, dict)) or files.merged(base, wanted) is wanted:
        return wanted
    return {key: _beyond(base.get(key), value) for key, value in wanted.items() if base.get(key) != value}


def _lacking(base: Any, wanted: Any, prefix: str = "") -> Iterator[str]:
    if isinstance(base, dict) and isinstance(wanted, dict):
        for key, value in base.items():
            yield from _lacking(value, wanted[key], f"{prefix}{key}.") if key in wanted else [prefix + key]


def _edited(text: str, wanted: dict[str, Any], folder: Path) -> str | None:
    """None if the edited text would not read back as `wanted`."""
    document, own, base, head = tomlkit.parse(text), files.parsed(text), {}, {}
    if parent := own.get("extends"):
        path = files.locate(parent, folder)
        table, origin = files.read(path, parent)
        base = _portable(table, set(), origin.folder)
        head["extends"] = parent if path == files.EXAMPLES / f"{parent}.toml" else path.resolve().as_posix()
        if removed := list(_lacking(base, wanted)):
            head["remove"] = removed
        for key in removed:
            base = replaced(base, key.split("."), None)
    if "optimize" in own:
        base, wanted = ({"optimize" if k == "optimise" else k: v for k, v in t.items()} for t in (base, wanted))
    _edit(document, own, base, head | wanted)
    written = tomlkit.dumps(document)
    return written if files.merged(base, files.parsed(written)) == head | wanted else None


def case_text(case: ValidatedCase, notes: Sequence[str] = ()) -> str:
    """The case with all of its `changes` made, ready to run from any folder. `notes` head it as comments."""
    leaves = case.scenario.plant.leaves
    differences = {
        id(value)
        for path, value in case.changes.items()
        if isinstance(value, Quantity)
        and scale(value.unit).offset
        and getattr(leaves[path].kind if path in leaves else None, "difference", False)
    }
    wanted = _portable(case.table, differences, case.origin.folder)
    text = next(iter(case.origin.texts.values()), "")
    try:
        body = _edited(text, wanted, case.origin.folder) if text else None
    except (TOMLKitError, InputError, LookupError):
        # tomlkit raises IndexError on deleting from a table that is written as several dotted keys.
        body = None
    if body is None:
        # The values matter most: where the layout cannot be edited in place, the comments are gathered on top.
        comments = [line.strip() for line in text.splitlines() if line.lstrip().startswith("#")]
        body = "\n".join([*comments, tomlkit.dumps(wanted)])
    head = "".join(f"# {''.join(c if c.isprintable() else ' ' for c in note)}\n" for note in notes)
    return f"{head}\n{body}" if head else body
