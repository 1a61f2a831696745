"""Which files in a results folder are the last run's own.

The report ends with a comment that gives the SHA-256 of each other file of its run, so the list travels with the folder
and adds no file to it. A file that has changed since is the user's.
"""

import hashlib
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

FORMAT = 1
REPORT, SUMMARY = "report.html", "summary.json"
_OPENING, _CLOSING = b"\n<!-- pharmaflow files: ", b" -->\n"
_WRITTEN_WITHOUT_A_LIST = {
    "results.csv": r"time \[s\],",
    "tags.csv": r"Tag,Unit,Meaning|tag,unit,good,bad,",
    "parameters.csv": r"Parameter,Value,Changed by",
    "diversions.csv": r"gate,(start,)?start \[s\],",
    "genealogy.csv": r"portion,feeder,lot,mass \[kg\],",
    "batches.csv": r"portion,(start,)?start \[s\],",
    "transitions.csv": r"feeder,old lot,new lot,",
    "trace.csv": r"(feeder|portion),.* \[s\]",
    "metrics.csv": r"case,",
    "estimates.csv": r"parameter,unit,estimate,",
    "samples.csv": r"experiment,tag,column,use,",
    "bands.csv": r"experiment,tag,time \[s\],",
    "study.csv": r"run,",
    "statistics.csv": r".*samples,failed",
    "sensitivity.csv": r".*metric,input,",
    "rtd.csv": r"time \[s\],.*\.E \[1/s\]",
    "funnel.csv": r"feeder,size \[%\],",
    "fit.csv": r"time \[s\],signal,|fitted unit,test,",
    "models.csv": r"model,ΔAICc,",
    "means.csv": r"(fitted unit,)?flow \[kg/h\],.*law \[s\]|fitted unit,flow",
    "coefficients.csv": r"(fitted unit,)?coefficient,estimate,",
    "fitted*.toml": r"# Fitted by `?pharmaflow",
    "optimised.toml": r"# Written by `pharmaflow",
}
"""The files of the releases that kept no list, each with how it begins."""
SAME_SAVE_SECONDS = 2.0


def hash_file(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def add_manifest(report: bytes, others: Mapping[str, bytes]) -> bytes:
    """Return the report with the list of its run's other files at the end."""
    files = {name: hashlib.sha256(content).hexdigest() for name, content in others.items()}
    return (
        report + _OPENING + json.dumps({"format": FORMAT, "files": files}).replace(">", r"\u003e").encode() + _CLOSING
    )


def own_files(folder: Path) -> set[str]:
    """Return the names of the files that the last run wrote here, and that nobody has changed since."""
    report = (folder / REPORT).read_bytes() if (folder / REPORT).is_file() else b""
    _, found, listed = report.rpartition(_OPENING)
    manifest = _parse_object(listed.rpartition(b"-->")[0]) if found else {}
    if manifest.get("format") != FORMAT or not isinstance(manifest.get("files"), dict):
        return _recognise_files(folder, report)
    # Only names that are in the folder are looked up, so no list can lead outside it.
    present = (path for path in folder.iterdir() if path.name in manifest["files"] and path.is_file())
    return {REPORT} | {path.name for path in present if hash_file(path) == manifest["files"][path.name]}


def _parse_object(text: bytes) -> dict[str, Any]:
    try:
        parsed = json.loads(text)
    except (ValueError, RecursionError):
        return {}
    return parsed if isinstance(parsed, dict) else {}


def _recognise_files(folder: Path, report: bytes) -> set[str]:
    """Without a list, a file is a run's if it has the name and the heading of one, and is no newer than the summary."""
    summary = folder / SUMMARY
    versions = _parse_object(summary.read_bytes()).get("versions") if summary.is_file() else None
    if not (isinstance(versions, dict) and "pharmaflow" in versions):
        return set()
    own = {SUMMARY, REPORT} if b"pharmaflow" in report else {SUMMARY}
    for pattern, beginning in _WRITTEN_WITHOUT_A_LIST.items():
        for path in folder.glob(pattern):
            if path.is_file() and path.stat().st_mtime <= summary.stat().st_mtime + SAME_SAVE_SECONDS:
                with path.open(encoding="utf-8-sig", errors="replace") as file:
                    own |= {path.name} if re.match(beginning, file.readline(100_000)) else set()
    return own
