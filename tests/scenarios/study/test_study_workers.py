"""Real worker processes, and a real Dask scheduler on the loopback address."""

import asyncio
import os
import pickle
import socket
import subprocess
import sys
import threading
from types import SimpleNamespace

import pytest

import pharmaflow as pf
from pharmaflow import progress
from pharmaflow.flowsheet import Unit
from pharmaflow.scenarios.study import cluster, execution, pool
from tests.lines import blender, line

WORKER = """
import asyncio, sys
from distributed import Worker

async def serve():
    async with Worker(sys.argv[1], host="127.0.0.1", dashboard_address="127.0.0.1:0", nthreads=2) as worker:
        await worker.finished()

asyncio.run(serve())
"""


@pytest.fixture
def eager(monkeypatch):
    """Workers are started however small the study."""
    monkeypatch.setattr(execution, "SECONDS_TO_START_WORKERS", 0.0)


@pytest.fixture(autouse=True)
def unhurried(monkeypatch):
    """The first two runs are solved in this process, however busy the machine."""
    monkeypatch.setattr(execution, "SECONDS_OF_A_SLOW_RUN", 1e6)


@pytest.fixture
def scheduler(plant, tmp_path_factory):
    from distributed import Scheduler

    loop, workers = asyncio.new_event_loop(), []
    threading.Thread(target=loop.run_forever, daemon=True).start()

    async def start():
        # With no allowed failures, Dask gives up on a dead worker's runs at once, and leaves them to the study.
        local = {"host": "127.0.0.1", "port": 0, "dashboard": False, "dashboard_address": "127.0.0.1:0"}
        return await Scheduler(allowed_failures=0, **local)

    running = asyncio.run_coroutine_threadsafe(start(), loop).result()

    def add_worker():
        command = [sys.executable, "-c", WORKER, running.address]
        workers.append(subprocess.Popen(command, cwd=tmp_path_factory.mktemp("remote"), stderr=subprocess.DEVNULL))

    def stop():
        asyncio.run_coroutine_threadsafe(running.close(), loop).result(30)

    yield SimpleNamespace(address=running.address, add_worker=add_worker, stop=stop)
    for worker in workers:
        worker.kill()
        worker.wait()
    stop()
    loop.call_soon_threadsafe(loop.stop)


def once_under_way(action):
    pending = [action]
    return progress.listening(lambda _, done: pending.pop()() if done and pending else None)


def test_a_small_study_starts_no_workers(plant):
    plant.load().study(workers=2)
    assert {process for process, _ in plant.solved()} == {os.getpid()}


def test_workers_give_the_same_rows_though_one_is_killed_and_open_no_port(plant, eager):
    import psutil

    alone, sockets = plant.load().study(), []
    (plant.folder / "die-once-4").touch()
    plant.solved()

    def look(*_):
        for child in psutil.Process().children():
            try:
                sockets.extend(child.net_connections() if "study.worker" in " ".join(child.cmdline()) else ())
            except psutil.Error:
                continue

    with progress.listening(look):
        shared = plant.load().study(workers=2, out=plant.out)
    assert shared.table.equals(alone.table) and shared.summary["points"] == alone.summary["points"]
    assert list(shared.table["probe.product [kg/h]"][::2]) == pytest.approx(range(0, 40, 4))
    processes = {process for process, _ in plant.solved()} - {os.getpid()}
    assert len(processes) >= 2 and not (plant.folder / "die-once-4").exists()
    assert not sockets and not any(map(psutil.pid_exists, processes))


def test_a_run_that_kills_every_worker_is_a_row_and_is_tried_again_later(plant, eager, monkeypatch):
    case = plant.load(**{"study.uncertain": None, "study.samples": None})
    (plant.folder / "die-always-3").touch()
    monkeypatch.setattr(pool, "MOST_DEATHS", 1)
    table = case.study(workers=2, out=plant.out).table
    assert [run for run, reason in enumerate(table["failure"]) if reason] == [3] and "died" in table["failure"][3]
    assert case.study(out=plant.out).table["probe.product [kg/h]"][3] == pytest.approx(12)


def test_a_unit_defined_in_python_reaches_the_workers(eager):
    class Pipe(Unit):
        def build(self, block, sheet):
            sheet.send(sheet.inlet().get)

    units = {"blender": blender({"mean": "60 s", "n": 2}, to="pipe"), "pipe": {"type": Pipe}}
    study = {"grid": {"api.rate": [f"{rate} kg/h" for rate in range(1, 6)]}, "report": {"pipe.flow.max": "kg/h"}}
    table = line(units, study=study).study(workers=2).table
    assert list(table["pipe.flow.max [kg/h]"]) == pytest.approx([28, 29, 30, 31, 32])


def test_a_cluster_with_no_copy_of_the_files_gives_the_same_rows_though_a_worker_is_killed(plant, scheduler):
    for _ in range(3):
        scheduler.add_worker()
    alone, case = plant.load().study(), plant.load()
    (plant.folder / "die-once-6").touch()
    plant.solved()
    files = {name: (plant.folder / name).read_bytes() for name in ("witness.py", "log.csv", "line.toml")}
    with once_under_way(lambda: [(plant.folder / name).unlink() for name in files]):
        shared = case.study(scheduler=scheduler.address, out=plant.out)
    assert shared.table.equals(alone.table) and not (plant.folder / "die-once-6").exists()
    assert {mark for process, mark in plant.solved() if process != os.getpid()} == set(range(1, 10))

    (plant.folder / "die-always-2").touch()
    for name, content in files.items():
        (plant.folder / name).write_bytes(content)
    last_kills = {"grid": {"probe.mark": [0, 1, 2]}, "report": {"probe.product": "kg/h"}}
    table = plant.load(study=last_kills).study(scheduler=scheduler.address).table
    assert list(table["failure"]) == ["", "", "each worker that took this run died"]


def test_a_lost_scheduler_leaves_the_rows_so_far(plant, scheduler, monkeypatch):
    monkeypatch.setattr(cluster, "SECONDS_TO_CONNECT", 1)
    with once_under_way(threading.Timer(1, scheduler.stop).start), pytest.raises(pf.SolverError, match="was lost"):
        plant.load().study(scheduler=scheduler.address, out=plant.out)
    assert plant.load().study(out=plant.out).summary["resumed"] == 2


def test_a_scheduler_that_does_not_answer_is_refused(plant, monkeypatch):
    monkeypatch.setattr(cluster, "SECONDS_TO_CONNECT", 0.2)
    with socket.socket() as reserved, pytest.raises(pf.InputError, match="no Dask scheduler answers"):
        reserved.bind(("127.0.0.1", 0))
        plant.load().study(scheduler=f"tcp://127.0.0.1:{reserved.getsockname()[1]}")


def test_a_worker_with_another_version_refuses_the_job():
    from pharmaflow.scenarios.study.job import Job
    from pharmaflow.scenarios.study.runner import run_batch

    with pytest.raises(pf.SolverError, match=r"started with 0\.0\.0"):
        run_batch(pickle.dumps(Job("line.toml", {}, {}, (), (), version="0.0.0")), [])
