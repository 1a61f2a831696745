"""A case written back as text, with its changes made and its author's comments kept."""

import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import Comment, Table, Whitespace

from pharmaflow.case import files
from pharmaflow.case.validation import ValidatedCase
from pharmaflow.errors import InputError
from pharmaflow.parameters import Parameters, flatten, replace_at
from pharmaflow.quantities import Quantity, show

DIGITS = 10
_COMMENT = re.compile(r"""(?:[^#"']|"[^"]*"|'[^']*')*(#.*)""")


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
        return vars(value).get("type_name") or value.__name__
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
        if path != files.EXAMPLES / f"{parent}.toml":
            # A file of the user's would be left behind when the case is moved.
            return None
        table, origin = files.read(path, parent)
        base = files.with_files(table, lambda name: origin.path_of(name).as_posix())
        head["extends"] = parent
        if removed := list(_removed_keys(base, target)):
            head["remove"] = removed
        for key in removed:
            base = replace_at(base, key.split("."), None)
    if "optimize" in current:
        base, target = _with_us_spelling(base), _with_us_spelling(target)
    _edit_node(document, current, base, head | target)
    written = tomlkit.dumps(document)
    return written if files.merge(base, files.parse_toml(written)) == head | target else None


def _find_differences(case: ValidatedCase) -> set[int]:
    """Return the `id` of each quantity in the table that is a difference, since "2 °C" then means 2 K."""
    given = dict(case.changes)
    for group in ("units", "controllers"):
        given |= flatten(case.table.get(group, {}))
    leaves = case.scenario.plant.leaves
    return {
        id(value)
        for path, value in given.items()
        if isinstance(value, Quantity) and getattr(leaves[path].kind if path in leaves else None, "difference", False)
    }


def _lay_out(table: dict[str, Any]) -> str:
    """Write a table as cases are written by hand: a section for each unit, and small tables on one line."""

    def section(keys: Mapping[str, Any]) -> Table:
        made = tomlkit.table()
        made.update({key: _to_inline(value) for key, value in keys.items()})
        return made

    document = tomlkit.document()
    for key, value in table.items():
        if value in ({}, []) and key != "trace":
            continue
        if key in ("units", "controllers", "components"):
            document[key] = {name: section(keys) for name, keys in value.items()}
        elif key in ("events", "data"):
            document[key] = tomlkit.aot()
            document[key].extend(map(section, value))  # type: ignore[union-attr]
        else:
            document[key] = value
    return tomlkit.dumps(document)


def case_text(case: ValidatedCase, place: Callable[[str], str]) -> str:
    """Return the case with all of its `changes` made. `place` gives the new name of each file that it names."""
    target = files.with_files(_to_toml(case.table, _find_differences(case)), place)
    text = next(iter(case.origin.texts.values()), "")
    try:
        body = _edit_text(text, target, case.origin.folder) if text else None
    except (TOMLKitError, InputError, LookupError):
        # tomlkit raises IndexError on deleting from a table that is written as several dotted keys.
        body = None
    if body is not None:
        return body
    # The values matter most: where the layout cannot be edited in place, the comments are gathered on top.
    comments = [found[1] for line in text.splitlines() if (found := _COMMENT.fullmatch(line))]
    return "\n".join([*comments, _lay_out(target)])
