"""Ctrl-C stops whatever is running, with status 130, and running out of memory is a message."""

import functools
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from pharmaflow import api

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
# A job in the background inherits an ignored interrupt.
HEEDING = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)


def start(folder, *arguments):
    command = [sys.executable, "-m", "pharmaflow", *arguments, "--out", "out"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, cwd=folder, preexec_fn=HEEDING, start_new_session=True, **pipes)


def interrupt(process):
    """Signal the whole group, as a terminal does, and return the exit status and the errors."""
    os.killpg(process.pid, signal.SIGINT)
    try:
        errors = process.communicate(timeout=30)[1]
    finally:
        process.kill()
    return process.returncode, errors


def test_no_solver_takes_an_interrupt_for_a_failed_step():
    callers = ["multistep.py", "runge_kutta.py", "nlp.py", "optimiser/ipopt.py", "export/ipopt.py"]
    command = [sys.executable, Path(__file__).with_name("interrupt_inside.py"), *callers]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert [line for line in done.stdout.splitlines() if ".py " in line] == [f"{one} stopped" for one in callers]


@pytest.mark.parametrize(
    "work",
    [
        "print(flush=True); hashlib.pbkdf2_hmac('sha512', b'a', b'b', 10**9)",
        "try:\n    print(flush=True); time.sleep(60)\nexcept KeyboardInterrupt:\n    pass",
    ],
    ids=["never looks for it", "swallows it"],
)
def test_a_verb_stops_and_saves_nothing_even_if_a_library(tmp_path, work):
    (tmp_path / "plugin.py").write_text(f"import hashlib, time\n{work}\n")
    with start(tmp_path, "run", "direct-compression", "--plugin", "plugin.py") as process:
        process.stdout.readline()
        time.sleep(0.2)
        status, errors = interrupt(process)
    assert (status, "Traceback" in errors, (tmp_path / "out").exists()) == (130, False, False)


def test_an_interrupted_study_leaves_no_worker_behind(tmp_path):
    settings = ["--set", "run.route=integrate", "--workers", "2"]
    with start(tmp_path, "study", "design-space", *settings) as process:
        while process.poll() is None and len(workers := psutil.Process(process.pid).children()) < 2:
            time.sleep(0.02)
        status, errors = interrupt(process)
    assert (status, "Traceback" in errors) == (130, False)
    assert not psutil.wait_procs(workers, timeout=5)[1]


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("std::bad_alloc")])
def test_running_out_of_memory_is_a_message(cli, monkeypatch, error):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(api, "load", fail)
    done = cli("run", "direct-compression")
    assert (done.status, "ran out of memory" in done.err) == (1, True)
