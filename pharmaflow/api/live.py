"""The verbs about a live plant. What they need of the extra `[live]` is imported only when they are called."""

import threading
from collections.abc import Callable
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from pharmaflow.api.result import Result
from pharmaflow.errors import InputError

if TYPE_CHECKING:
    from pharmaflow.case.validation import ValidatedCase
    from pharmaflow.live.verification import Verification

Say = Callable[[str], None]


def _require_extra() -> None:
    if not (find_spec("asyncua") and find_spec("cryptography")):
        raise InputError('OPC UA needs the extra [live]; in pharmaflow\'s folder, run: pip install ".[live]"')


def run_with_correction(case: "ValidatedCase") -> Result:
    """Run a case that may have a `[correction]`."""
    from pharmaflow.report.run.correction import add_correction
    from pharmaflow.report.run.document import build_document
    from pharmaflow.scenarios.correction.replay import correct
    from pharmaflow.scenarios.simulation import run_case

    case, correction = correct(case)
    simulation = run_case(case)
    document = build_document(simulation)
    return Result(simulation, add_correction(document, simulation.run, correction) if correction else document)


def follow(case: "ValidatedCase", folder: Path, port: int | None, say: Say, stop: threading.Event | None) -> Result:
    _require_extra()
    from pharmaflow.live.run import follow_plant
    from pharmaflow.report.run.journal import add_journal

    with follow_plant(case, folder, port, say, stop) as followed:
        say(f"The journal's last hash is {followed.last_hash}. Replaying it for the report.")
        replayed = run_with_correction(followed.case)
        document = add_journal(replayed._document, followed.records, followed.last_hash, followed.warnings)
        result = Result(replayed._outcome, document)
        result.save(folder)
    return result


def emulate(case: "ValidatedCase", speed: float, say: Say, stop: threading.Event | None) -> None:
    _require_extra()
    from pharmaflow.live import emulator

    emulator.emulate(case, speed, say, stop)


def verify(journal: str | PathLike[str], *, hash: str | None = None) -> "Verification":
    """Check the hash chain of a journal, or of the one in a folder. `hash` was noted earlier, and must be in the chain.

    It returns `records`, `last_hash` and `fault`, which names the first altered record and is otherwise empty.

    Example:
        assert not pf.verify("results/line-live").fault
    """
    from pharmaflow.live.verification import verify_journal

    return verify_journal(Path(journal), hash)


def make_certificate(out: str | PathLike[str] = "certificates", *, name: str = "client") -> tuple[Path, Path]:
    """Write a self-signed OPC UA certificate and its key into a folder, and return their paths.

    Example:
        certificate, key = pf.make_certificate("certificates")
    """
    _require_extra()
    from pharmaflow.live import certificates

    return certificates.make_certificate(Path(out), name)
