"""From samples to decisions and the journal, with no network."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest

import pharmaflow as pf
from pharmaflow.live import follower as following
from pharmaflow.live.backfill import fill_gap
from pharmaflow.live.clock import PlantClock
from pharmaflow.live.follower import Follower
from pharmaflow.live.journal import open_for_writing
from pharmaflow.live.model import prepare_model
from pharmaflow.live.samples import Sample
from tests.live_plants import WASHED_OUT, diversions, records, rejected_live, tank, upset

T0 = 1.8e9
FIRST = {"api.rate": 10.0, "mcc.rate": 90.0, "api.lot": "A"}
UPSET = [
    (100, "api.rate", 100, 12.0),
    (100, "mcc.rate", 100, 88.0),
    (130, "api.rate", 130, 10.0),
    (130, "mcc.rate", 130, 90.0),
]
REJECTED = upset(100, 130)[1]


def follow(folder, arrivals, until=200, changes=None, first=FIRST):
    """Each arrival is the second in which it comes, and then a sample whose stamp counts from 0 s."""
    model = prepare_model(tank(folder, changes=changes)._validated)
    with open_for_writing(folder) as journal:
        if not (follower := Follower.resume(model, journal)):
            samples = [Sample(path, T0, value, "" if value is not None else "Bad") for path, value in first.items()]
            follower = Follower.join(model, journal, T0, samples)
            follower.receive(samples)
        while follower.time < until:
            due = [one for one in arrivals if one[0] == follower.time]
            follower.receive([Sample(name, T0 + stamp, *rest) for _, name, stamp, *rest in due])
            follower.step()
    return follower


def replay(folder, changes=None, **keys):
    data = {"file": "journal.sqlite", "inputs": {path: {"tag": path} for path in FIRST}, **keys}
    return tank(folder, changes={**(changes or {}), "data": [data], "run.duration": None}).run()


def potency(folder):
    return np.array([step["values"]["gate.potency"] for _, step in records(folder, "step")], dtype=float)


def test_a_line_that_is_joined_is_unknown_until_it_has_washed_out_and_a_replay_agrees(tmp_path):
    follow(tmp_path, UPSET)
    expected = [(0, WASHED_OUT), REJECTED]
    assert np.allclose(rejected_live(tmp_path), expected, atol=1.01)
    replayed = replay(tmp_path)
    assert np.allclose(diversions(replayed), expected, atol=0.2)
    assert [one["cause"] for one in replayed.summary["diversions"]] == ["unknown (start)", "high potency"]
    assert np.allclose(replayed["gate.potency"][1:], potency(tmp_path), atol=1e-4)


def test_repeated_and_shuffled_samples_act_from_their_own_stamps(tmp_path):
    samples = [("api.rate", 20.3, 12.0), ("mcc.rate", 20.3, 88.0), ("api.rate", 21.8, 10.0), ("mcc.rate", 21.8, 90.0)]
    follower = follow(tmp_path, [(19, *sample) for sample in [*samples[::-1], *samples]], until=40)
    time = np.arange(1, 41)
    exact = 1 + 0.2 * (np.exp(-np.maximum(time - 21.8, 0) / 10) - np.exp(-np.maximum(time - 20.3, 0) / 10))
    assert np.allclose(potency(tmp_path), exact, atol=2e-6)
    assert (follower.inputs["api.rate"].repeated, follower.inputs["api.rate"].late) == (2, 0)


@pytest.mark.parametrize(
    ("arrivals", "unknown_from"),
    [
        ([(70, "api.rate", 70, 10.0, "BadSensorFailure"), (90, "api.rate", 90, 10.0)], 80),
        ([(70, "api.rate", 70, 10.0, "UncertainLastUsableValue"), (75, "api.rate", 75, 10.0)], None),
        ([(70, "api.rate", 70, -40.0), (90, "api.rate", 90, 10.0)], 80),
        ([(70, "api.rate", 70, "offline"), (90, "api.rate", 90, 10.0)], 80),
        ([(70, "api.rate", 40, 10.2)], 80),
        ([(70, "api.rate", 66, 10.2)], None),
        ([(70, "api.rate", 40, 10.0)], None),
        ([(70, "api.rate", -500, 10.2), (90, "api.rate", 90, 10.0)], 80),
    ],
    ids=["bad", "briefly bad", "refill", "text", "late change", "slightly late", "late but the same", "clock set back"],
)
def test_material_is_unknown_once_an_input_has_been_in_doubt_for_longer_than_max_gap(tmp_path, arrivals, unknown_from):
    follow(tmp_path, arrivals, until=160)
    later = rejected_live(tmp_path)[1:]
    assert [start for start, _ in later] == ([pytest.approx(unknown_from, abs=1.01)] if unknown_from else [])
    assert [end for _, end in later] == pytest.approx([end for _, end in diversions(replay(tmp_path))[1:]], abs=1.1)


def test_silence_is_an_outage_only_with_max_age(tmp_path):
    changes = {"live.inputs.api.rate.max_age": "70 s"}
    follow(tmp_path, [], until=100, changes=changes)
    assert np.allclose(rejected_live(tmp_path), [(0, WASHED_OUT), (81, 100)], atol=1.01)


def test_a_line_that_is_joined_while_idle_fills_and_is_then_accepted(tmp_path):
    arrivals = [(20, "api.rate", 20, 10.0), (20, "mcc.rate", 20, 90.0)]
    follow(tmp_path, arrivals, until=120, first={**FIRST, "api.rate": 0.02, "mcc.rate": -0.3})
    steps = records(tmp_path, "step")
    assert steps[0][1]["set"] == [[0, {"api.rate": 0, "mcc.rate": 0, "api.lot": "A"}]]
    assert steps[-1][1]["rejecting"] == {"gate": []}
    assert np.allclose(replay(tmp_path)["gate.potency"][30:], potency(tmp_path)[29:], atol=1e-4)


def test_an_input_that_is_never_good_rejects_everything(tmp_path):
    follow(tmp_path, [], until=90, first={**FIRST, "api.rate": None})
    assert rejected_live(tmp_path) == [(1, 90)]
    assert diversions(replay(tmp_path)) == [(0, 90)]


def test_a_late_assay_is_scored_against_the_time_of_its_sample(tmp_path):
    true = 10 + 2 * (1 - np.exp(-2.05))
    results = [(180, "mixer.fraction.api", 120.5, true - 0.3)] * 2 + [(181, "mixer.fraction.api", 50, 10.4)]
    track = follow(tmp_path, UPSET + results).measured["mixer.fraction.api"]
    assert (track.count, track.rmsep) == (2, pytest.approx(np.sqrt((0.003**2 + 0.004**2) / 2), abs=1e-5))
    replayed = replay(tmp_path, measured={"mixer.fraction.api": {"tag": "ns=2;s=NIR"}})
    assert replayed.metrics["mixer.fraction.api.rmsep"] == pytest.approx(track.rmsep, abs=1e-5)


def test_a_resumed_run_equals_an_unbroken_one(tmp_path, monkeypatch):
    monkeypatch.setattr(following, "STEPS_BETWEEN_STATES", 50)
    changes = {"correction": {"feeders": ["api"], "measured": {"mixer.fraction.api": {"sd": "0.1 %"}}}}
    arrivals = [*UPSET, *((at, "mixer.fraction.api", at + 1.5, 9.5) for at in range(0, 140, 4))]
    arrivals += [(95, "api.rate", 103, 12.0, "Bad"), (105, "api.rate", 105, 12.0), (110, "api.lot", 110, "B")]
    for name, stops in (("whole", [140]), ("broken", [30, 100, 104, 140])):
        (tmp_path / name).mkdir()
        last = [follow(tmp_path / name, arrivals, until, changes) for until in stops][-1]
    assert records(tmp_path / "broken", "step") == records(tmp_path / "whole", "step")
    assert len(records(tmp_path / "broken", "state")) == 2
    assert last.prediction.plain.lots()["api"]["B"] == pytest.approx(1 - np.exp(-3), abs=0.01)


def test_a_replay_of_the_journal_repeats_the_correction_and_its_decisions(tmp_path):
    tag = "mixer.fraction.api"
    changes = {"correction": {"feeders": ["api"], "measured": {tag: {"sd": "0.1 %"}}}}
    arrivals = [(at + at % 7, tag, at, 10 if at < 110 else 8.2) for at in range(0, 150, 3)]
    arrivals += [(35, "api.rate", 35, 10.0, "Bad"), (50, "api.rate", 50, 10.0), (90, "api.lot", 90, "")]
    changes["correction"]["drift_time"] = "1 min"
    follow(tmp_path, arrivals, 160, changes)
    replayed = replay(tmp_path, changes, measured={tag: {"tag": tag}})
    live = [step["corrected"]["gate.potency"] for _, step in records(tmp_path, "step")]
    assert np.allclose(replayed.tables["correction.csv"]["gate.potency corrected [%]"][1:] / 100, live, atol=1e-5)
    assert np.allclose(diversions(replayed), rejected_live(tmp_path), atol=1.01)
    assert replayed.summary["diversions"][-1]["cause"] == "low potency (corrected)"


def test_the_journal_of_another_case_is_not_resumed(tmp_path):
    follow(tmp_path, [], until=2)
    with pytest.raises(pf.InputError, match=r"(?s)another case.*mixer.rtd.mean: was 10 s.*api.rate\": has changed"):
        follow(tmp_path, [], changes={"mixer.rtd.mean": "12 s", "live.inputs.api.rate.unit": "g/s"})
    assert follow(tmp_path, [], until=4, changes={"run.duration": "1 h", "live.wait": "5 s"}).time == 4


@pytest.mark.parametrize(
    ("statement", "named"),
    [
        ("UPDATE records SET body = replace(body, '1.0', '1.1') WHERE number >= 7", "record 7 (step"),
        ("UPDATE records SET time = 99 WHERE number = 5", "record 5 (step"),
        ("UPDATE records SET written = 'earlier' WHERE number = 1", "record 1 (start"),
        ("DELETE FROM records WHERE number = 4", "record 4 has been removed"),
        ("DELETE FROM records WHERE number > 8", "record 9 and all after it have been removed"),
    ],
)
def test_verify_names_the_first_altered_record_and_nothing_uses_such_a_journal(cli, tmp_path, statement, named):
    last = follow(tmp_path, [], until=10).journal.last
    whole = cli("verify", ".", "--hash", last.hash)
    assert (whole.status, "all 12 records" in whole.out) == (0, True)
    assert cli("verify", ".", "--hash", "0" * 64).status == 1
    with closing(sqlite3.connect("journal.sqlite")) as database, database:
        database.execute(statement)
    altered = cli("verify", "journal.sqlite")
    assert (altered.status, named in altered.err) == (1, True)
    for use in (lambda: replay(tmp_path), lambda: follow(tmp_path, [])):
        with pytest.raises(pf.InputError, match=named.partition(" (")[0]):
            use()


def test_a_journal_of_a_later_format_and_another_database_are_refused(cli, tmp_path):
    follow(tmp_path, [], until=1)
    assert "api.rate" in cli("read", "journal.sqlite").out
    for name in ("journal.sqlite", "other.db"):
        with closing(sqlite3.connect(name)) as database:
            database.execute("PRAGMA user_version = 2")
    assert "format 2" in cli("verify", "journal.sqlite").err
    assert "not a journal" in cli("read", "other.db").err
    assert cli("verify", "tank.toml").status == 2


def test_a_controller_whose_output_the_plant_reports_is_left_out(tmp_path):
    ratio = {"type": "ratio", "measure": "mcc.flow", "manipulate": "api.rate", "ratio": 1 / 9}
    model = prepare_model(tank(tmp_path, changes={"controllers.follow": ratio})._validated)
    assert not model.case.scenario.drivers
    assert "controller follow is left out" in model.warnings[0]


def noisy(stamps):
    return [Sample("x", stamp, float(np.sin(stamp))) for stamp in stamps]


@pytest.mark.parametrize(
    ("stored", "lost_from"),
    [(range(19, 31), []), (range(25, 31), [20]), ([], [20]), ([19, 20, 21, 23, 24, 25], [22, 26])],
    ids=["whole", "begins late", "none", "holes"],
)
def test_each_sample_that_the_history_of_a_periodic_tag_lacks_is_marked(stored, lost_from):
    filled = fill_gap(noisy(range(20)), noisy(stored), noisy([30])[0], restarted=False)
    assert [sample.stamp for sample in filled if sample.fault] == lost_from
    assert [sample.stamp for sample in filled if not sample.fault] == [stamp for stamp in stored if 19 < stamp < 30]


@pytest.mark.parametrize(
    ("stored", "current", "restarted", "is_doubted"),
    [
        ([(0, 5.0)], 5.0, False, False),
        ([(0, 5.0), (25, 6.0)], 6.0, False, False),
        ([(0, 5.0)], 6.0, False, True),
        ([(25, 6.0)], 6.0, False, True),
        ([(0, 5.0)], 5.0, True, True),
        ([], 5.0, False, True),
    ],
)
def test_a_history_of_changes_is_whole_if_it_meets_both_ends(stored, current, restarted, is_doubted):
    known, history = [Sample("x", stamp, 5.0) for stamp in range(20)], [Sample("x", *one) for one in stored]
    filled = fill_gap(known, history, Sample("x", 30, current), restarted=restarted)
    assert any(sample.fault for sample in filled) == is_doubted


def test_the_clock_runs_on_through_silence_only_while_the_server_answers():
    clock = PlantClock(T0, real=0)
    for real in (1, 5, 6):
        clock.confirm(real)
    assert clock.settled() == (5, T0 + 5)
    clock.forget()
    assert clock.settled() is None
    # A change from the middle of a cut does not turn the clock back to its own time.
    clock.observe(T0 + 20, real=60, fresh=False)
    assert clock.at(60) == T0 + 60
    clock.observe(T0 + 500, real=61, fresh=True)
    assert clock.at(62) == T0 + 501
    assert not clock.believes(T0 + 500 + 3600, real=62)
