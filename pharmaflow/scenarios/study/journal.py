"""The saved study: one line of JSON for each run, appended as it arrives.

The first line describes the study. The file is named after its fingerprint, so different studies never share one.
"""

import json
import math
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pydantic_core

from pharmaflow.errors import InputError
from pharmaflow.rounding import to_rounded_list
from pharmaflow.scenarios.study.tasks import Row

FORMAT = 1
FOLDER = "runs"
SECONDS_BETWEEN_SYNCS = 5.0


def _finite_or_none(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _encode_row(row: Row, values: Mapping[str, Any]) -> dict[str, Any]:
    if row.failure:
        return {"run": row.run, "values": values, "failure": row.failure}
    return {
        "run": row.run,
        "values": values,
        "metrics": {name: _finite_or_none(value) for name, value in row.metrics.items()},
        "warnings": row.warnings,
        "route": row.route,
        "balance_error": _finite_or_none(row.balance_error),
        "duration": row.duration,
    }


def _to_json(table: Mapping[str, Any]) -> bytes:
    return json.dumps(table, separators=(",", ":"), allow_nan=False).encode()


def _encode_line(row: Row, values: Mapping[str, Any]) -> bytes:
    line = _to_json(_encode_row(row, values))
    if row.failure:
        return line
    # Nine digits give back the same single-precision number. Pydantic writes numbers ten times as fast as `json`.
    trends = pydantic_core.to_json({tag: to_rounded_list(trend, 9) for tag, trend in row.trends.items()})
    return line[:-1] + b',"trends":' + trends + b"}"


def _decode_row(line: Mapping[str, Any]) -> Row:
    if "failure" in line:
        return Row(int(line["run"]), str(line["failure"]))
    return Row(
        int(line["run"]),
        metrics={name: math.nan if value is None else float(value) for name, value in line["metrics"].items()},
        warnings=tuple(line["warnings"]),
        route=line["route"],
        balance_error=math.nan if line["balance_error"] is None else float(line["balance_error"]),
        duration=float(line["duration"]),
        trends={tag: np.array(values, dtype=np.float32) for tag, values in line["trends"].items()},
    )


def read(path: Path) -> tuple[dict[str, Any], dict[int, Row]]:
    """Return the header and the latest row of each run. A line that was cut short or damaged is left out."""
    header: dict[str, Any] = {}
    rows = {}
    with path.open("rb") as lines:
        for text in lines:
            try:
                line = json.loads(text)
                if "format" in line:
                    header = dict(line)
                elif header.get("format") == FORMAT:
                    row = _decode_row(line)
                    rows[row.run] = row
            except (ValueError, KeyError, TypeError, AttributeError):
                continue
    return header, rows


class Journal:
    """The file of one study's runs. Nothing that is saved in it is ever changed or removed."""

    def __init__(self, folder: Path, fingerprint: str, description: Mapping[str, Any]) -> None:
        self.path = folder / FOLDER / f"{fingerprint[:16]}.jsonl"
        self._synced = time.monotonic()
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.others = sorted(path.name for path in self.path.parent.glob("*.jsonl") if path != self.path)
            header, self.saved = read(self.path) if self.path.exists() else ({}, {})
            if header and (header["format"], header.get("fingerprint")) != (FORMAT, fingerprint):
                raise InputError("holds another study, or is in a later format; move it away", source=str(self.path))
            self._file = self.path.open("a+b", buffering=0)
            if self._file.seek(0, os.SEEK_END):
                self._file.seek(-1, os.SEEK_END)
                self._file.write(b"" if self._file.read(1) == b"\n" else b"\n")
        except OSError as error:
            raise self._save_error(error) from None
        if not header:
            self._write(_to_json({"format": FORMAT, "fingerprint": fingerprint, **description}))

    def _save_error(self, error: OSError) -> InputError:
        return InputError(f"cannot save the runs: {error.strerror or error}", source=str(self.path.parent))

    def _write(self, line: bytes) -> None:
        try:
            self._file.write(line + b"\n")
            if time.monotonic() - self._synced > SECONDS_BETWEEN_SYNCS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            raise self._save_error(error) from None

    def add(self, row: Row, values: Mapping[str, Any]) -> None:
        self._write(_encode_line(row, values))

    def close(self) -> None:
        self._file.close()
