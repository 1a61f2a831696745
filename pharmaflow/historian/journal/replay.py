"""A journal as an export: each input as the model took it, and each measurement with the time at which it came."""

from array import array
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pharmaflow.digest import Digest
from pharmaflow.errors import InputError
from pharmaflow.historian.export import Export
from pharmaflow.historian.journal.records import FORMAT, checked_records, open_journal
from pharmaflow.historian.series import Series


@dataclass
class _Tag:
    """The samples of one tag, as they are gathered."""

    name: str
    node: str
    unit: str
    is_text: bool
    time: array = field(default_factory=lambda: array("d"))
    received: array = field(default_factory=lambda: array("d"))
    values: list[Any] = field(default_factory=list)

    def add(self, time: float, value: Any, received: float) -> None:
        self.time.append(time)
        self.values.append(value)
        self.received.append(received)

    def series(self) -> Series:
        time, latest = np.unique(np.array(self.time)[::-1], return_index=True)
        values = np.array(self.values, dtype=object if self.is_text else float)[::-1][latest]
        good = np.asarray(pd.notna(values))
        faults = {} if good.all() else {"bad or missing": int((~good).sum())}
        received = np.array(self.received)[::-1][latest]
        return Series(self.name, self.unit or None, time, values, good, self.node, faults, received=received)


def read_journal(path: Path) -> Export:
    """Return the tags of a journal whose chain is whole. Each is known by its path and by its node."""
    tags: dict[str, _Tag] = {}
    start, end, last_hash = {}, 0.0, ""
    with open_journal(path) as database:
        for record in checked_records(database):
            last_hash = record.hash
            if record.kind == "start":
                start = record.content
                tags = {name: _Tag(name, *about) for name, about in start["tags"].items()}
                # An input that is bad from the first has no value but the one that the model started from.
                for name, value in start["assumed"].items():
                    tags[name].add(-start["step"], value, 0.0)
            elif record.kind == "step":
                step, end = record.content, record.time
                for time, changes in step["set"]:
                    for name, value in changes.items():
                        tags[name].add(time, value, end)
                for name, time, value in step.get("measured", ()):
                    tags[name].add(time, value, end)
    if not end:
        raise InputError("is a journal with no steps in it yet")
    for name in start["first"]:
        tags[name].add(end, tags[name].values[-1], end)
    # The file's bytes change whenever SQLite tidies it, but the chain's last hash stands for all that it holds.
    digest = Digest(last_hash)
    digest.path = path.resolve()
    return Export(
        path.name,
        digest,
        {name: tag.series() for name, tag in tags.items()},
        origin=pd.Timestamp(round(start["origin"] * 1e6), unit="us", tz="UTC"),
        duration=end,
        understood={"Format": f"journal of `pharmaflow live`, format {FORMAT}, with its hash chain whole"},
    )
