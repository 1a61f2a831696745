"""Plants, servers and links for the tests and benchmarks of `live`. Everything listens on loopback."""

import json
import os
import shutil
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import numpy as np

import pharmaflow as pf
from pharmaflow.errors import InputError
from pharmaflow.historian.journal.records import checked_records, open_journal

NODE = Path(__file__).parent / "live" / "node"
HAS_NODE_OPCUA = bool(shutil.which("node")) and (NODE / "node_modules" / "node-opcua").is_dir()
PASSWORD = "a password for this test"
TANK = """
run = { duration = "300 s", step = "1 s" }
units.api = { type = "feeder", component = "api", rate = "10 kg/h", lot = "A", to = "mixer" }
units.mcc = { type = "feeder", component = "mcc", rate = "90 kg/h", to = "mixer" }
units.mixer = { type = "blender", rtd = { mean = "10 s", n = 1 }, to = "gate" }
units.gate = { type = "diverter", component = "api", target = "10 %", spec = ["90 %", "110 %"] }

[live]
url = "opc.tcp://127.0.0.1:4840"
security = "none"
inputs."api.rate" = { node = "ns=2;s=API", unit = "kg/h" }
inputs."mcc.rate" = { node = "ns=2;s=MCC", unit = "kg/h" }
inputs."api.lot" = { node = "ns=2;s=LOT" }
measured."mixer.fraction.api" = { node = "ns=2;s=NIR", unit = "%", max_rmsep = "0.5 %" }
"""
"""One stirred tank, so that every decision has a closed form."""
WRITES = {"live.write": {"gate.rejecting": {"node": "ns=2;s=REJECT"}, "heartbeat": {"node": "ns=2;s=BEAT"}}}
WASHED_OUT = 10 * np.log(200)
"""When 0.5 % is left of what the tank held."""


def upset(start, end):
    """The events of a step to 120 % potency, and the period that it rejects."""
    events = [
        {"at": f"{start} s", "set": {"api.rate": "12 kg/h", "mcc.rate": "88 kg/h"}},
        {"at": f"{end} s", "set": {"api.rate": "10 kg/h", "mcc.rate": "90 kg/h"}},
    ]
    return events, (start + 10 * np.log(2), end + 10 * np.log(2 * (1 - np.exp((start - end) / 10))))


def tank(folder, port=4840, changes=None):
    (folder / "tank.toml").write_text(TANK)
    return pf.load(folder / "tank.toml", set={"live.url": url(port), **(changes or {})})


def url(port):
    return f"opc.tcp://127.0.0.1:{port}"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return not probe.connect_ex(("127.0.0.1", port))


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.03)
    return found


def records(folder, kind):
    """The time and the content of a journal's records of one kind."""
    with open_journal(folder / "journal.sqlite") as database:
        return [(record.time, record.content) for record in checked_records(database) if record.kind == kind]


def reached(folder):
    """The time of a journal's last step."""
    with suppress(InputError), open_journal(folder / "journal.sqlite") as database:
        return database.execute("SELECT max(time) FROM records WHERE kind = 'step'").fetchone()[0] or 0.0
    return 0.0


def rejected_live(folder):
    """The first and the last step of each rejection, as the journal has them."""
    steps = records(folder, "step")
    flags = np.diff([0, *(bool(step["rejecting"]["gate"]) for _, step in steps), 0])
    return [(steps[a][0], steps[b - 1][0]) for a, b in zip(*(np.flatnonzero(flags == s) for s in (1, -1)), strict=True)]


def diversions(result):
    return [(one["start"], one["end"]) for one in result.summary["diversions"]]


class Background:
    """`case.live` or `case.emulate` in a thread, with all that it has said."""

    def __init__(self, verb, *arguments, **options):
        self.said, self._stop, self._pool = [], threading.Event(), ThreadPoolExecutor(1)
        self._future = self._pool.submit(verb, *arguments, say=self.said.append, stop=self._stop, **options)

    def until(self, condition):
        """Wait for something, and pass on an error that ends the verb meanwhile."""
        return wait_until(lambda: condition() or (self._future.done() and self._future.result() and condition()))

    def hears(self, words, times=1):
        self.until(lambda: sum(words in line for line in self.said) >= times)
        return next(line for line in self.said if words in line)

    def result(self):
        return self._future.result(120)

    def stop(self):
        self._stop.set()
        return self.result()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._pool.shutdown()


@contextmanager
def emulated(case, speed):
    with Background(case.emulate, speed=speed) as emulator:
        emulator.hears("Serving")
        yield emulator


class Cable:
    """Passes a port of its own on to the server's, until it is cut."""

    def __init__(self, target):
        self._target, self._listener = target, socket.create_server(("127.0.0.1", 0))
        self.port, self._ends, self.state = self._listener.getsockname()[1], [], "whole"
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                try:
                    if self.state != "whole":
                        raise OSError
                    far = socket.create_connection(("127.0.0.1", self._target))
                except OSError:
                    # A client notices at once only if it has sent its greeting.
                    with closing(near), suppress(OSError):
                        near.settimeout(1)
                        near.recv(65536)
                    continue
                self._ends += [near, far]
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._pass_on, args=ends, daemon=True).start()

    def _pass_on(self, source, sink):
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(65536):
                if self.state == "whole":
                    sink.sendall(data)
            sink.shutdown(socket.SHUT_RDWR)

    def cut(self, silently=False):
        """A silent cut loses what is sent, and tells neither end."""
        self.state = "cut"
        while self._ends and not silently:
            with closing(self._ends.pop()) as end, suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def mend(self):
        self.cut()
        self.state = "whole"

    def close(self):
        self.cut()
        with closing(self._listener), suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)


class NodeServer:
    """The node-opcua server of tests/live/node/server.js."""

    def __init__(self, folder):
        self.port, self._lock = free_port(), threading.Lock()
        self._process = subprocess.Popen(
            ["node", NODE / "server.js", str(self.port), folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env={**os.environ, "SERVER_PASSWORD": PASSWORD},
        )
        self.ask("writes")

    def ask(self, command, argument=None):
        with self._lock:
            print(json.dumps([command, argument]), file=self._process.stdin, flush=True)
            return json.loads(next(line for line in self._process.stdout if line.startswith("ANSWER "))[7:])

    def close(self):
        self._process.kill()
        self._process.communicate()
