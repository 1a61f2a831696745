"""Case files as people write and save them, and what is said about their mistakes."""

import re

import pytest

import pharmaflow as pf

CASE = """title = "Zwei Dosierer, 20 °C"
[run]
duration = "5 min"
step = "1 s"
[units.api]
type = "feeder"
component = "api"
rate = "1.8 kg/h"
temperature = "20 °C"
to = "blender"
[units.filler]
type = "feeder"
component = "filler"
rate = "28.2 kg/h"
to = "blender"
[units.blender]
type = "blender"
speed = "315 rpm"
rtd = { mean = "68.8 s", sd = "22.4 s" }
"""
RTD = '{ mean = "68.8 s", sd = "22.4 s" }'


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def saved(text=CASE, name="line.toml", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return pf.load(name)

    return saved


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_any_way_of_saving_gives_the_same_case(load, encoding, newline):
    case = load(CASE.replace("\n", newline), encoding=encoding)
    assert case.title == "Zwei Dosierer, 20 °C"
    assert case.parameters["api.temperature"] == pytest.approx(293.15)


def test_a_legacy_code_page_is_read_with_a_warning(load):
    result = load(CASE.replace("Zwei Dosierer", "Смешивание порошков"), encoding="cp1251").check()
    assert result.title == "Смешивание порошков, 20 °C"
    assert "read as cp1251" in result.warnings[0]


def event(text):
    return f'{RTD}\n[[events]]\nat = "1 min"\n{text}'


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('rate = "1.8 kg/h"\n', "", "units.api.rate: is missing"),
        ('rate = "1.8', 'rat = "1.8', 'units.api.rat: unknown key "rat"; did you mean "rate"'),
        ("1.8 kg/h", "1.8 kg", "units.api.rate: .* is a mass, but a mass flow is needed"),
        ('"1.8 kg/h"', "1.8", "units.api.rate: 1.8 has no unit"),
        ('"1.8 kg/h"', "1.8 kg/h", "line 8: not valid TOML.*in quotes"),
        ("1.8 kg/h", "-1.8 kg/h", "units.api.rate: cannot be negative"),
        ("1.8 kg/h", "NaN kg/h", "units.api.rate: .* not a finite number"),
        ("1.8 kg/h", "1,800 kg/h", "units.api.rate: .* ambiguous"),
        ('sd = "22.4 s"', "n = nan", "units.blender.rtd.n: .* not a finite number"),
        ('sd = "22.4 s"', "n = 20000", "units.blender.rtd.n: .* the limit is 10000"),
        ('sd = "22.4 s"', 'sd = "0.1 s"', "units.blender.rtd.sd: .* the limit is 10000"),
        ('sd = "22.4 s"', 'n = 2, delay = "80 s"', "units.blender.rtd.delay: must be less than the mean"),
        (
            RTD,
            '{ n = 2, mean = { law = "flow", e = 1, power = 1, d = -9 } }',
            "units.blender.rtd.mean: the law gives a mean that is negative",
        ),
        (
            RTD,
            '{ n = 2, mean = { law = "flow", e = 1, powr = 1, d = 9 } }',
            'units.blender.rtd.mean.powr: .* did you mean "power"',
        ),
        ('"68.8 s"', '{ law = "flow", e = 1, power = 1, d = 9 }', "units.blender.rtd.sd: a law needs n"),
        (RTD, '{ n = 2, holdup = "0.1 kg", delay = "60 s" }', "units.blender.rtd.delay: must be less than the mean"),
        ('type = "blender"', 'type = "blendr"', 'units.blender.type: .* did you mean "blender"'),
        ('component = "api"', "composition = { a = 0.5, b = 0.4 }", "units.api.composition: the shares sum to 90 %"),
        (
            RTD,
            f'{RTD}\nto = "s"\n[units.s]\ntype = "splitter"\nto = {{ blender = 1.0 }}',
            "units.s.to: the recycle .* has no way out",
        ),
        (RTD, f'{RTD}\nto = "api"', 'units.blender.to: "api" is a feeder, which has no inlet'),
        (RTD, f'{RTD}\n[units.idle]\ntype = "mill"\nrtd = {RTD}', "units.idle: nothing is fed to its inlet"),
        (RTD, event('set = { "api.rat" = "2 kg/h" }'), 'events.0.set."api.rat": .* did you mean "api.rate"'),
        (RTD, event('set = { "api.rate" = "-2 kg/h" }'), 'events.0.set."api.rate": cannot be negative'),
        (RTD, event('set = { "blender.rtd.sd" = "2 s" }'), "events.0.set.* cannot change during a run"),
        (RTD, event('set = { "blender.rtd.mean" = "90 s" }'), "units.blender.rtd.sd: .* give n"),
        (RTD, event('ramp = { "api.rate" = "2 kg/h" }'), "events.0.over: is missing"),
        (
            RTD,
            event('pulse = { into = "blendr", component = "api", mass = "1 g" }'),
            "events.0.pulse.into: .* did you mean",
        ),
        (RTD, f'{RTD}\n[outputs]\n"blender.fraction.apo" = "%"', 'outputs.* did you mean "blender.fraction.api"'),
        (RTD, f'{RTD}\n[outputs]\n"blender.flow" = "kg"', "outputs.* is a mass, but the tag is a mass flow"),
        ("[run]", "[runn]", 'runn: unknown key "runn"; did you mean "run"'),
        ('"5 min"', '"5000 h"', "run.step: .* the limit is 5,000,000"),
        ('duration = "5 min"\n', "", "run.duration: is missing"),
        (RTD, RTD + "".join(f"\n[units.u{i}]" for i in range(600)), "units: there are 603; the limit is 500"),
        (RTD, RTD + "\n[[events]]" * 20_001, "events: there are 20,001; the limit is 20,000"),
        (RTD, RTD + "\n#" + "x" * 5_000_000, "is larger than 5 MB"),
    ],
    ids=lambda value: value[:30],
)
def test_a_mistake_is_named_with_its_file_and_key(load, old, new, message):
    with pytest.raises(pf.InputError, match=f"(?m)^line.toml: {message}"):
        load(CASE.replace(old, new, 1))


def test_all_mistakes_are_listed_at_once(load):
    text = CASE.replace("1.8 kg/h", "1.8 kg").replace('to = "blender"', 'to = "blendr"', 1).replace("sd =", "sdev =")
    text = text.replace('"1 s"', "1") + '[[events]]\nat = "1 s"\nset = { filler.rate = "-1 kg/h" }\n'
    text += '[outputs]\n"mixer.flow" = "kg/h"\n"filler.flw" = "kg/h"'
    with pytest.raises(pf.InputError) as refusal:
        load(text)
    assert {where for where, _ in refusal.value.problems} == {
        "run.step",
        "units.api.rate",
        "units.api.to",
        "units.blender.rtd.sdev",
        'events.0.set."filler.rate"',
        'outputs."mixer.flow"',
        'outputs."filler.flw"',
    }


def test_a_negative_law_is_listed_beside_a_mistake_in_another_unit(load):
    text = CASE.replace(RTD, '{ n = 2, mean = { law = "flow", e = 1, power = 1, d = -9 } }\nto = "mill"')
    with pytest.raises(pf.InputError) as refusal:
        load(text + '[units.mill]\ntype = "mill"\nrtd = { mean = "5 kg", n = 1 }')
    assert {where for where, _ in refusal.value.problems} == {"units.blender.rtd.mean", "units.mill.rtd.mean"}


def test_a_later_event_cuts_a_ramp_short_and_a_ramp_starts_from_the_value_then(load):
    events = [
        {"at": "200 s", "ramp": {"api.rate": "0 kg/h"}, "over": "50 s"},
        {"at": "100 s", "ramp": {"api.rate": "5.8 kg/h"}, "over": "400 s"},
    ]
    table = load().set({"events": events, "outputs": {"api.rate": "kg/h"}, "run.step": "25 s"}).run().table
    assert list(table["api.rate [kg/h]"][4:]) == pytest.approx([1.8, 2.05, 2.3, 2.55, 2.8, 1.4, 0, 0, 0])


def test_an_event_meets_an_output_time_that_rounding_would_miss(load):
    changes = {"run.step": "0.1 s", "run.duration": "1 s", "events": [{"at": "0.3 s", "set": {"api.rate": "0 kg/h"}}]}
    assert list(load().set(changes).run().table["api.flow [kg/h]"][2:5]) == pytest.approx([1.8, 0, 0])


def test_what_is_allowed_but_odd_is_a_warning(load):
    events = [
        {"at": "9 min", "set": {"api.rate": "2 kg/h"}},
        {
            "at": "1 min",
            "set": {"blender.speed": "2 rpm"},
            "pulse": {"into": "blender", "component": "API", "mass": "1 g"},
        },
    ]
    said = " ".join(load().set({"events": events}).run().warnings)
    assert re.search('after the end of the run.*did you mean "api".*speed changes, but has no effect', said)


def test_two_data_files_of_one_name_are_both_hashed(load, tmp_path):
    for name, rate in (("api", 2), ("filler", 28)):
        (tmp_path / name).mkdir()
        (tmp_path / name / "log.csv").write_text(f"t (s),PV (kg/h)\n0,{rate}\n150,{rate}\n300,{rate}\n")
    data = [{"file": f"{name}/log.csv", "inputs": {f"{name}.rate": {"tag": "PV"}}} for name in ("api", "filler")]
    assert len(set(load().set({"data": data}).check().summary["inputs"].values())) == 3


def test_a_case_is_immutable(load):
    case = load()
    faster = case.set({"api.rate": "3.6 kg/h"})
    assert (case.parameters["api.rate"], faster.parameters["api.rate"]) == pytest.approx((0.0005, 0.001))
    assert faster.run().table["blender.flow [kg/h]"][0] == pytest.approx(31.8)


def test_a_variant_states_only_what_differs(load):
    load()
    variant = load(
        'extends = "line.toml"\nremove = ["units.blender.rtd.sd"]\n[units.blender]\nrtd.n = 3', "variant.toml"
    )
    assert (variant.parameters["blender.rtd.n"], variant.parameters["blender.rtd.mean"]) == (3, 68.8)
    assert set(variant.run().summary["inputs"]) == {"line.toml", "variant.toml"}


def test_a_case_cannot_extend_itself(load):
    with pytest.raises(pf.InputError, match="leads back"):
        load('extends = "line.toml"')
