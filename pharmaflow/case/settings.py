"""Changes to a case by dotted path, as `--set`, `Case.set`, fits and studies make them."""

import tomllib
from collections.abc import Collection, Iterable, Mapping
from copy import deepcopy
from typing import Any

from pharmaflow.errors import InputError, Problem, collect_problems, quoted, suggest
from pharmaflow.parameters import replace_at


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    """Parse each "path=value" of the command line. A value is TOML or else text, and an empty one removes the key."""
    changes = {}
    for setting in settings:
        path, equals, text = (part.strip() for part in setting.partition("="))
        if not (equals and path):
            raise InputError(f'{quoted(setting)} should be PATH=VALUE, such as "api.rate=16 kg/h"', where="--set")
        try:
            value = tomllib.loads(f"value = {text}")["value"] if text else None
        except (ValueError, RecursionError):
            value = text
        is_name = path.endswith(("lot", "title")) and not text.startswith(("'", '"'))
        changes[path.replace('"', "")] = text or None if is_name else value
    return changes


def resolve_path(table: Mapping[str, Any], path: str, tables: Collection[str]) -> list[str]:
    """Return where a path stands in a case's table: "api.rate" is ["units", "api", "rate"]."""
    keys = path.split(".")
    groups = {group: members for group in ("units", "controllers") if isinstance(members := table.get(group), Mapping)}
    for group, members in groups.items():
        if keys[0] in members:
            return [group, *keys]
    keys[0] = "optimise" if keys[0] == "optimize" else keys[0]
    if keys[0] not in tables:
        names = [name for members in groups.values() for name in members]
        raise InputError(f"no unit {quoted(keys[0])}{suggest(keys[0], [*names, *tables])}")
    # These tables' own keys are paths.
    for depth, holder in ((1, ["outputs"]), (3, ["events", "set"]), (3, ["events", "ramp"])):
        if len(keys) > depth and [keys[0], *keys[2:depth]] == holder:
            return [*keys[:depth], ".".join(keys[depth:])]
    return keys


def apply_changes(table: Mapping[str, Any], changes: Mapping[str, Any], tables: Collection[str]) -> dict[str, Any]:
    """Return a copy of a case's table with the changes made."""
    problems: list[Problem] = []
    changed = dict(table)
    for path, value in changes.items():
        with collect_problems(problems, str(path)):
            own = value if isinstance(value, float | str) else deepcopy(value)
            changed = replace_at(changed, resolve_path(changed, str(path).replace('"', ""), tables), own)
    if problems:
        raise InputError(problems)
    return changed
