"""`live` against a server that shares no code with its client. The test is the plant, and sets the pace."""

import base64
import time
from contextlib import closing
from itertools import count

import numpy as np
import pytest

import pharmaflow as pf
from tests.live_plants import (
    HAS_NODE_OPCUA,
    PASSWORD,
    WASHED_OUT,
    WRITES,
    Background,
    Cable,
    NodeServer,
    diversions,
    reached,
    records,
    rejected_live,
    tank,
    upset,
)

pytest.importorskip("asyncua")
pytestmark = pytest.mark.skipif(not HAS_NODE_OPCUA, reason="needs `npm install` in tests/live/node")
ORIGINS = count(1.7e9, 1e5)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with closing(NodeServer(tmp_path_factory.mktemp("node"))) as started:
        yield started


class Plant:
    """A noisy API feeder that reports every second, and two tags that change only in an upset."""

    def __init__(self, server, folder, changes=None, upset=(0, 0), api="API"):
        self.server, self.out, self.cable, self.upset, self.api = server, folder / "out", Cable(server.port), upset, api
        self.origin, self.time = next(ORIGINS), 0
        server.ask("set", self.current())
        server.ask("writes")
        changes = {"live.inputs.api.rate.node": f"nsu=urn:test:line;s={api}", "run.duration": "1 h", **(changes or {})}
        self.live = Background(tank(folder, self.cable.port, changes).live, self.out, dashboard=False)

    def samples(self, second):
        extra, stamp = 2 * (self.upset[0] <= second < self.upset[1]), self.origin + second
        changed = [["MCC", 90 - extra, stamp]] if second in self.upset else []
        return [[self.api, 10 + extra + 1e-3 * np.sin(second), stamp], *changed]

    def current(self):
        stamp = self.origin + self.time
        return [["MCC", 90, stamp], ["LOT", "A", stamp], ["NIR", 10, stamp], *self.samples(self.time)]

    def run(self, until, status=None):
        samples = [[*one, status] for second in range(self.time + 1, until + 1) for one in self.samples(second)]
        self.server.ask("set", samples)
        self.time = until

    def run_until_followed(self, until):
        self.run(until)
        self.live.until(lambda: reached(self.out) >= until - 2)

    def __enter__(self):
        def has_joined():
            time.sleep(0.1)
            self.run(self.time + 1)
            return any("Connected" in line for line in self.live.said)

        self.live.until(has_joined)
        # From here on, the plant's seconds are the journal's.
        joined = records(self.out, "start")[0][1]["origin"]
        self.origin, self.time = joined, round(self.origin + self.time - joined)
        return self

    def __exit__(self, *_):
        self.live.__exit__()
        self.cable.close()


@pytest.fixture(autouse=True)
def compiled(tmp_path):
    """The model is built once beforehand, so that joining takes few of the plant's seconds."""
    tank(tmp_path).simulator(["api.rate", "mcc.rate", "api.lot"])


def received(out):
    origin = records(out, "start")[0][1]["origin"]
    samples = [one for _, own in records(out, "samples") for one in own if one[0] == "api.rate" and len(one) == 3]
    return sorted({round(stamp - origin) for _, stamp, _ in samples})


@pytest.mark.parametrize("silently", [False, True], ids=["closed", "silent"])
def test_an_upset_in_a_cut_is_back_filled_and_no_stale_decision_is_written(server, tmp_path, silently):
    with Plant(server, tmp_path, {**WRITES, "live.timeout": "3 s"}, upset=(120, 150)) as plant:
        plant.run_until_followed(90)
        written = []
        plant.live.until(lambda: written.extend(server.ask("writes")) or ["REJECT", False] in written)
        plant.live.until(lambda: written.extend(server.ask("writes")) or any(name == "BEAT" for name, _ in written))
        plant.cable.cut(silently)
        plant.live.hears("No link")
        server.ask("writes")
        plant.run(140)
        plant.cable.mend()
        plant.live.until(lambda: reached(plant.out) >= 138)
        # The seconds from 90 to 126 were accepted, but they are over.
        assert {value for name, value in server.ask("writes") if name == "REJECT"} == {True}
        plant.run_until_followed(200)
        result = plant.live.stop()
    assert [one for one in server.ask("writes") if one[0] == "REJECT"][-1] == ["REJECT", True]
    assert received(plant.out) == list(range(201))
    expected = [(0, WASHED_OUT), upset(120, 150)[1]]
    assert np.allclose(diversions(result), expected, atol=0.2)
    assert np.allclose(rejected_live(plant.out), expected, atol=1.01)


def test_samples_that_overflow_the_queue_are_fetched_from_history(server, tmp_path, monkeypatch):
    monkeypatch.setattr("pharmaflow.live.opcua.link.QUEUE_SIZE", 5)
    with Plant(server, tmp_path) as plant:
        plant.run_until_followed(120)
        plant.live.hears("Back-filled")
    assert received(plant.out) == list(range(121))


@pytest.mark.parametrize("loss", ["bad status", "no history", "restart"])
def test_what_cannot_be_known_is_rejected(server, tmp_path, loss):
    with Plant(server, tmp_path, api="NO_HISTORY" if loss == "no history" else "API") as plant:
        plant.run_until_followed(90)
        if loss == "bad status":
            plant.run(119, "BadSensorFailure")
        else:
            plant.cable.cut()
            plant.run(120)
            if loss == "restart":
                server.ask("restart", plant.current())
            plant.cable.mend()
            plant.live.hears("Connected", times=2)
        plant.run_until_followed(200)
        result = plant.live.stop()
    _, (start, end) = diversions(result)
    # After a restart, the tags that never change are in doubt too, from the last step, which was `wait` before 90 s.
    assert (88 if loss == "restart" else 91) <= start < 91.1
    # What was fed in a gap of 29 s is 1 − exp(−2.9) of the tank, and then washes out.
    assert end == pytest.approx(120 + 10 * np.log(200 * (1 - np.exp(-2.9))), abs=0.5)
    assert "unknown (api.rate)" in result.summary["diversions"][1]["cause"]


def test_time_passes_while_every_tag_is_constant(server, tmp_path):
    with Plant(server, tmp_path, {"live.wait": "0 s"}) as plant:
        plant.live.until(lambda: reached(plant.out) >= plant.time + 2)
    assert not [one for _, one in records(plant.out, "event") if "bad" in one["text"]]


def test_every_wrong_node_is_refused_by_name_before_anything_is_written(server, tmp_path):
    changes = {
        "live.inputs.api.rate.unit": "g/min",
        "live.inputs.mcc.rate.node": "ns=2;s=LOT",
        "live.inputs.api.lot.node": "ns=2;s=LOTT",
        "live.measured.mixer.fraction.api.node": "i=2253",
        "live.write": {"gate.rejecting": {"node": "ns=2;s=MCC"}, "gate.potency": {"node": "ns=2;s=BEAT", "unit": "%"}},
    }
    server.ask("writes")
    with pytest.raises(pf.InputError) as refusal:
        tank(tmp_path, server.port, changes).live(tmp_path / "out", dashboard=False)
    assert [": ".join(problem) for problem in refusal.value.problems] == [
        'live.inputs."api.rate".unit: the server gives "ns=2;s=API" in "kg/h"',
        'live.inputs."mcc.rate": "ns=2;s=LOT" has the type String, but a number is needed',
        'live.inputs."api.lot": the server has no node "ns=2;s=LOTT" (BadNodeIdUnknown)',
        'live.measured."mixer.fraction.api": "i=2253" is not a variable',
        'live.write."gate.rejecting": the server does not let this user write "ns=2;s=MCC"',
        'live.write."gate.potency": "ns=2;s=BEAT" has the type UInt16, but a Float or a Double is needed',
    ]
    assert not server.ask("writes")


def test_an_encrypted_session_opens_once_both_sides_trust_each_other(server, tmp_path, monkeypatch):
    secure = {"live.security": None, "live.user": "operator"}
    own, _ = pf.make_certificate(tmp_path / "certificates")
    (tmp_path / "certificates/server.der").write_bytes(base64.b64decode(server.ask("certificate")))
    monkeypatch.setenv("PHARMAFLOW_PASSWORD", "not the password")
    with pytest.raises(pf.InputError, match=r"live\.certificate: the server refuses .*pharmaflow client"):
        tank(tmp_path, server.port, secure).live(tmp_path / "out", dashboard=False)
    server.ask("trust", base64.b64encode(own.read_bytes()).decode())
    with pytest.raises(pf.InputError, match=r"live\.user: the server refuses this user name and password"):
        tank(tmp_path, server.port, secure).live(tmp_path / "out", dashboard=False)
    monkeypatch.setenv("PHARMAFLOW_PASSWORD", PASSWORD)
    with Plant(server, tmp_path, secure) as plant:
        plant.run_until_followed(plant.time + 10)
    assert received(plant.out) == list(range(plant.time + 1))
