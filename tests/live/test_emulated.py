"""`live` against `emulate`."""

import json
import signal
import subprocess
import sys
import urllib.error
import urllib.request

import numpy as np
import pytest

import pharmaflow as pf
from tests.live_plants import (
    PASSWORD,
    WASHED_OUT,
    WRITES,
    Background,
    Cable,
    diversions,
    emulated,
    free_port,
    reached,
    records,
    rejected_live,
    tank,
    upset,
    url,
    wait_until,
)

pytest.importorskip("asyncua")


def test_a_cut_and_a_kill_change_no_decision_and_a_second_process_is_refused(tmp_path, cli):
    events, rejected = upset(100, 130)
    port, out = free_port(), tmp_path / "out"
    cable = Cable(port)
    lot = {"at": "150 s", "set": {"api.lot": "B"}}
    command = ["live", "tank.toml", "--out", "out", "--no-dashboard", "--set", f"live.url={url(cable.port)}"]
    with emulated(tank(tmp_path, port, {"events": [*events, lot]}), speed=40):
        first = subprocess.Popen([sys.executable, "-m", "pharmaflow", *command, "--set", "run.duration=1 d"])
        try:
            wait_until(lambda: reached(out) > 0)
            second = cli(*command)
            cable.cut()
            before = reached(out)
            cable.mend()
            wait_until(lambda: reached(out) > before + 30)
        finally:
            first.kill()
            first.wait()
        assert (second.status, "in use by another" in second.err) == (2, True)
        done = cli(*command, "--set", f"run.duration={reached(out) + 200} s")
    cable.close()
    assert done.status == 0, done.err
    assert "Resumed from the journal" in done.out
    summary = json.loads((out / "summary.json").read_text())
    assert np.allclose([(d["start"], d["end"]) for d in summary["diversions"]], [(0, WASHED_OUT), rejected], atol=0.2)
    assert np.allclose(rejected_live(out), [(0, WASHED_OUT), rejected], atol=1.01)
    stamps = sorted({one[1] for _, samples in records(out, "samples") for one in samples if one[0] == "api.rate"})
    assert set(np.diff(stamps)) == {1}
    assert summary["metrics"]["mixer.fraction.api.rmsep"] < 1e-5
    assert (out / "batches.csv").exists()
    assert not records(out, "write")
    assert pf.verify(out, hash=summary["journal"]["last_hash"]).fault == ""


def test_a_secure_connection_needs_the_right_certificates_and_password_and_leaks_none(tmp_path, cli, monkeypatch):
    port, secure = free_port(), {"live.security": None, "live.user": "operator", "run.duration": "5 s"}
    with pytest.raises(pf.InputError, match=r'(?s)live.server_certificate.*security = "none".*PHARMAFLOW_PASSWORD'):
        tank(tmp_path, port, secure).live("out")
    monkeypatch.setenv("PHARMAFLOW_PASSWORD", PASSWORD)
    for name in ("client", "server", "stranger"):
        assert cli("certificate", "--name", name).status == 0
    assert cli("certificate").status == 2
    assert (tmp_path / "certificates/client.pem").stat().st_mode & 0o077 == 0
    stranger = {"live.certificate": "certificates/stranger.der", "live.private_key": "certificates/stranger.pem"}
    refusals = {
        "server_certificate: .*not trusted.*CN=pharmaflow server": {
            "live.server_certificate": "certificates/stranger.der"
        },
        "live.certificate: the server refuses .*CN=pharmaflow stranger": stranger,
        'live.security: the server does not offer "none"': {"live.security": "none", "live.user": None},
        "live.user: the server refuses this user": {"live.user": "visitor"},
    }
    with emulated(tank(tmp_path, port, secure), speed=20):
        for message, changes in refusals.items():
            with pytest.raises(pf.InputError, match=message):
                tank(tmp_path, port, secure | changes).live("out", dashboard=False)
        said = []
        result = tank(tmp_path, port, secure).live("out", dashboard=False, say=said.append)
    assert result["gate.potency"].iloc[-1] == pytest.approx(1)
    assert PASSWORD not in "".join(said)
    assert not [path for path in tmp_path.rglob("*") if path.is_file() and PASSWORD.encode() in path.read_bytes()]


def test_the_dashboard_shows_the_plant_and_says_when_it_is_stale(tmp_path, chromium):
    lot, port = "<img src=x onerror=alert(1)>", free_port()
    cable = Cable(port)
    plant = {**WRITES, "api.lot": lot, "api.calibration_error": "-7 %"}
    model = {**WRITES, "run.duration": "1 d"}
    model["correction"] = {"feeders": ["api"], "measured": {"mixer.fraction.api": {"sd": "0.1 %"}}}
    page, faults = chromium.new_page(), []
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda sent: sent.url.startswith((address, "data:")) or faults.append(sent.url))
    page.set_default_timeout(90_000)
    with (
        emulated(tank(tmp_path, port, plant), speed=20) as emulator,
        Background(tank(tmp_path, cable.port, model).live, tmp_path / "out", port=free_port()) as live,
    ):
        address = live.hears("Dashboard: http://127.0.0.1:").split()[1]
        page.goto(address)
        for words in (
            "gate: ACCEPT",
            "Current at",
            "Alarm: The corrected and plain",
            "0.5 %: NOT met",
            lot,
            "forecast",
        ):
            page.get_by_text(words).first.wait_for()
        assert page.locator("tr", has_text="ns=2;s=API").locator("td").all_inner_texts()[2:4] == ["10 kg/h", "good"]
        assert page.get_by_text("lower limit").count() == 1
        emulator.hears("set gate.rejecting to false")
        for request, status in (({"data": b""}, 501), ({"headers": {"Host": "elsewhere.invalid"}}, 403)):
            with pytest.raises(urllib.error.HTTPError, match=str(status)):
                urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
                    urllib.request.Request(f"{address}state.json", **request)
                )
        cable.close()
        page.get_by_text("STALE. No link to the server").wait_for()
        assert page.locator(".gate h2").inner_text() == "gate: not known now"
        result = live.stop()
        page.get_by_text("STALE. pharmaflow has not answered").wait_for()
    assert not faults
    assert not result.succeeded
    assert result.summary["correction"]["calibration_errors"]["api.calibration_error"] == pytest.approx(-0.07, abs=2e-3)
    assert np.allclose(diversions(result), [(0, WASHED_OUT)], atol=0.2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"live.url": "opc.tcp://me:secret@127.0.0.1:4840"}, "live.url: must not hold a user or a password"),
        ({"live.password": "secret"}, "live.password: must not be in a file"),
        ({"live.url": "127.0.0.1"}, "live.url: is not an OPC UA address"),
        ({"live.user": "me"}, 'live.user: needs security = "encrypt"'),
        ({"live.inputs.api.rate.unit": None}, '"api.rate".unit: is missing'),
        ({"live.inputs.api.rate.unit": "rpm"}, "but a mass flow is needed"),
        ({"live.inputs.api.rate.node": "WIC101"}, '"WIC101" is not a NodeId'),
        ({"live.write": {"gate.rejectin": {"node": "i=1"}}}, 'did you mean "gate.rejecting"'),
        ({"live.write": {"gate.rejecting": {"node": "ns=2;s=API"}}}, "would overwrite"),
    ],
)
def test_a_mistake_in_the_table_is_named_and_no_password_is_repeated(tmp_path, changes, message):
    with pytest.raises(pf.InputError, match=message) as refusal:
        tank(tmp_path, changes=changes)
    assert "secret" not in str(refusal.value)


def test_only_loopback_is_served():
    from pharmaflow.live.opcua.server import loopback_address

    assert loopback_address("opc.tcp://localhost:4841/line") == ("127.0.0.1", 4841)
    for host in ("0.0.0.0", "plant.invalid"):
        with pytest.raises(pf.InputError, match="not a loopback address"):
            loopback_address(f"opc.tcp://{host}:4840")


def test_a_server_that_is_not_there_is_named(tmp_path):
    with pytest.raises(pf.InputError, match=r"live\.url: cannot connect to .* nothing listens there"):
        tank(tmp_path, free_port(), {"live.timeout": "0.3 s"}).live(tmp_path / "out", dashboard=False)


def test_no_other_verb_loads_the_opc_ua_library(tmp_path):
    tank(tmp_path)
    script = "import sys, pharmaflow as pf, pharmaflow.cli.main; pf.load('tank.toml').run(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "pharmaflow.case.tables.live" in loaded.stdout
    assert not {"asyncua", "cryptography", "pharmaflow.live"} & set(loaded.stdout.split())


def test_ctrl_c_ends_the_run_with_its_results(tmp_path, cli):
    port = free_port()
    with emulated(tank(tmp_path, port), speed=20):

        def interrupt(say, stop):
            wait_until(lambda: reached(tmp_path / "out") > 3)
            signal.raise_signal(signal.SIGINT)

        with Background(interrupt):
            done = cli(
                "live",
                "tank.toml",
                "--out",
                "out",
                "--no-dashboard",
                "--set",
                f"live.url={url(port)}",
                "--set",
                "run.duration=1 d",
            )
    assert (done.status, "Stopped." in done.out) == (0, True)
    assert len((tmp_path / "out/results.csv").read_text().splitlines()) == reached(tmp_path / "out") + 2
