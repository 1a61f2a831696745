"""A case written back as text, with its changes made and its author's comments kept."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import Comment, Table, Whitespace

from pharmaflow.case import files
from pharmaflow.case.validation import ValidatedCase
from pharmaflow.errors import InputError
from pharmaflow.parameters import Parameters, replace_at
from pharmaflow.quantities import Quantity, scale, show

DIGITS = 10


def _to_portable(table: Any, differences: set[int], folder: Path) -> Any:
    """Return a case's table as TOML can hold it, with each file found from any folder."""
    plain = _to_toml(table, differences)
    return files.with_files(plain, lambda name: (folder / name.replace("\\", "/")).resolve().as_posix())


def _to_toml(value: Any, differences: set[int]) -> Any:
    if isinstance(value, Parameters):
        value = value.as_table()
    if isinstance(value, Mapping):
        return {key: _to_toml(item, differences) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_to_toml(item, differences) for item in value]
    if isinstance(value, Quantity):
        text = show(value, value.unit, DIGITS, difference=id(value) in differences)
        return text if value.unit else float(text)
    if isinstance(value, type):
        return getattr(value, "type_name", "") or value.__name__
    return value.item() if hasattr(value, "item") else value


def _to_inline(value: Any) -> Any:
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update({key: _to_inline(item) for key, item in value.items()})
        return table
    if isinstance(value, list):
        array = tomlkit.array()
        array.extend(map(_to_inline, value))
        return array
    return value


def _add_key(node: Any, key: str, value: Any) -> None:
    """The comments that end a table head the next one, so a new key goes before them."""
    body = node.value.body if isinstance(node, Table) else []
    trailing: list[Any] = []
    while body and body[-1][0] is None and isinstance(body[-1][1], Comment | Whitespace):
        trailing.insert(0, body.pop())
    node[key] = value
    body += trailing


def _edit_node(node: Any, current: Any, base: Any, target: Any, depth: int = 0) -> None:
    """Change `node`, which reads as `current`, so that laid over `base` it gives `target`."""
    base = base if isinstance(base, dict) else {}
    if isinstance(target, dict):
        for key in [key for key in current if key not in target]:
            del node[key]
    for key, value in target.items() if isinstance(target, dict) else enumerate(target):
        if isinstance(current, dict) and key not in current:
            if key not in base or base[key] != value:
                new = _overrides(base.get(key), value) if key != "to" else value
                is_section = depth == 0 or (depth == 1 and node.get("type") is None)
                _add_key(node, str(key), new if is_section else _to_inline(new))
        elif isinstance(value, dict) and isinstance(current[key], dict):
            inherits = key != "to" and files.merge(base.get(key), current[key]) is not current[key]
            _edit_node(node[key], current[key], base.get(key) if inherits else None, value, depth + 1)
        elif isinstance(value, list) and isinstance(current[key], list) and len(value) == len(current[key]):
            _edit_node(node[key], current[key], None, value, depth + 1)
        elif current[key] != value:
            node[key] = _to_inline(value) if depth else value


def _overrides(base: Any, target: Any) -> Any:
    """Return the least that must be merged into `base` to give `target`."""
    if not (isinstance(base, dict) and isinstance(target, dict)) or files.merge(base, target) is target:
        return target
    return {key: _overrides(base.get(key), value) for key, value in target.items() if base.get(key) != value}


def _removed_keys(base: Any, target: Any, prefix: str = "") -> Iterator[str]:
    if isinstance(base, dict) and isinstance(target, dict):
        for key, value in base.items():
            yield from _removed_keys(value, target[key], f"{prefix}{key}.") if key in target else [prefix + key]


def _with_us_spelling(table: dict[str, Any]) -> dict[str, Any]:
    return {"optimize" if key == "optimise" else key: value for key, value in table.items()}


def _edit_text(text: str, target: dict[str, Any], folder: Path) -> str | None:
    """Edit the text so that it reads back as `target`, or return None if that fails."""
    document, current = tomlkit.parse(text), files.parse_toml(text)
    base, head = {}, {}
    if parent := current.get("extends"):
        path = files.locate(parent, folder)
        table, origin = files.read(path, parent)
        base = _to_portable(table, set(), origin.folder)
        head["extends"] = parent if path == files.EXAMPLES / f"{parent}.toml" else path.resolve().as_posix()
        if removed := list(_removed_keys(base, target)):
            head["remove"] = removed
        for key in removed:
            base = replace_at(base, key.split("."), None)
    if "optimize" in current:
        base, target = _with_us_spelling(base), _with_us_spelling(target)
    _edit_node(document, current, base, head | target)
    written = tomlkit.dumps(document)
    return written if files.merge(base, files.parse_toml(written)) == head | target else None


def case_text(case: ValidatedCase, notes: Sequence[str] = ()) -> str:
    """Return the case with all of its `changes` made, ready to run from any folder. `notes` head it as comments."""
    leaves = case.scenario.plant.leaves
    differences = {
        id(value)
        for path, value in case.changes.items()
        if isinstance(value, Quantity)
        and scale(value.unit).offset
        and getattr(leaves[path].kind if path in leaves else None, "difference", False)
    }
    target = _to_portable(case.table, differences, case.origin.folder)
    text = next(iter(case.origin.texts.values()), "")
    try:
        body = _edit_text(text, target, case.origin.folder) if text else None
    except (TOMLKitError, InputError, LookupError):
        # tomlkit raises IndexError on deleting from a table that is written as several dotted keys.
        body = None
    if body is None:
        # The values matter most: where the layout cannot be edited in place, the comments are gathered on top.
        comments = [line.strip() for line in text.splitlines() if line.lstrip().startswith("#")]
        body = "\n".join([*comments, tomlkit.dumps(target)])
    head = "".join(f"# {''.join(c if c.isprintable() else ' ' for c in note)}\n" for note in notes)
    return f"{head}\n{body}" if head else body
