"""`pharmaflow live` from end to end: lock the folder, follow the plant, and hand over the journal as a case's data."""

import asyncio
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from pharmaflow.case.validation import ValidatedCase, validate_case
from pharmaflow.errors import InputError, errors_in_source
from pharmaflow.live.background import run_until_stopped
from pharmaflow.live.dashboard.server import serve_dashboard
from pharmaflow.live.follower import Follower
from pharmaflow.live.journal import JOURNAL, lock_folder, open_for_writing
from pharmaflow.live.model import LiveModel, prepare_model
from pharmaflow.live.opcua.security import read_credentials
from pharmaflow.live.session import Session
from pharmaflow.quantities import Quantity, show_time


class Followed(NamedTuple):
    """A live run that has ended."""

    case: ValidatedCase
    """With the journal as its data, so that running it gives the results."""
    warnings: list[str]
    records: int
    last_hash: str


def _data_table(follower: Follower, folder: Path) -> dict[str, Any]:
    """Return the `[[data]]` table that replays the journal."""
    table = follower.model.setup.table
    measured = {
        tag: {"tag": tag} | {key: value for key in ("sd", "max_rmsep") if (value := getattr(table.measured[tag], key))}
        for tag, track in follower.measured.items()
        if track.has_results
    }
    inputs = {path: {"tag": path} for path in follower.inputs}
    return {"file": str((folder / JOURNAL).resolve()), "inputs": inputs, "measured": measured}


def _as_replay(model: LiveModel, follower: Follower, folder: Path) -> ValidatedCase:
    case, step = model.case, min(model.case.scenario.step, follower.time)
    changes = {"run.duration": Quantity(follower.time, "s"), "run.step": Quantity(step, "s")}
    table = {**case.table, "data": [_data_table(follower, folder)]}
    # The journal has grown since any earlier reading of it.
    return validate_case(table, replace(case.origin, cache={}), changes)


@contextmanager
def follow_plant(
    case: ValidatedCase, folder: Path, port: int | None, say: Callable[[str], None], stop: threading.Event | None
) -> Iterator[Followed]:
    """Follow the plant until the run ends or is stopped. The folder stays locked while the results are written.

    The dashboard is served on `port`, on any free one for 0, and not at all for None.
    """
    ended: list[Session] = []

    async def work() -> None:
        with open_for_writing(folder) as journal:
            session = Session(model, journal, credentials, say)
            ended.append(session)
            if session.follower:
                session.note("event", f"Resumed from the journal at {show_time(session.follower.time)}.")
            # After an error the model may be half way through a step, so only an orderly end saves its state.
            with (
                suppress(asyncio.CancelledError),
                nullcontext() if port is None else serve_dashboard(session, port, say),
            ):
                await session.run()
            session.close()

    with errors_in_source(case.origin.name):
        model = prepare_model(case)
        credentials = read_credentials(model.setup.table, case.origin.folder)
        with lock_folder(folder):
            for warning in model.warnings:
                say(f"warning: {warning}")
            run_until_stopped(work, stop)
            if not (ended and (follower := ended[0].follower) and follower.time):
                raise InputError("was stopped before its first step, so there are no results")
            unmeasured = [
                f"No good result of {tag} came, so its prediction is not scored."
                for tag, track in follower.measured.items()
                if not track.has_results
            ]
            last = follower.journal.last
            yield Followed(_as_replay(model, follower, folder), [*model.warnings, *unmeasured], last.number, last.hash)
