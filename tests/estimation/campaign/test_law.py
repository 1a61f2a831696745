import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit

import pharmaflow as pf

# Hurley et al. 2022, Pharmaceutics 14, 355 (CC BY 4.0), Tables 2 to 4.
FLOWS = np.repeat([15, 25, 50, 90], 3)
BLENDER_1 = {
    "flow [kg/h]": FLOWS,
    "speed [rpm]": [180, 315, 450] * 4,
    "mean [s]": [209, 198, 91.0, 106, 104, 66.0, 90.5, 74.5, 56.6, 70.8, 57.0, 39.0],
    "error [s]": [10.9, 6.10, 4.02, 4.25, 2.26, 2.45, 2.37, 1.34, 1.74, 2.35, 1.07, 1.02],
}
BLENDER_2 = {
    "flow [kg/h]": FLOWS,
    "speed [rpm]": [210, 150, 300] * 4,
    "mean [s]": [137, 224, 85.2, 94.6, 194, 76.7, 55.4, 155, 45.8, 39.9, 99.3, 31.6],
    "error [s]": [4.84, 12.6, 3.41, 2.95, 10.3, 3.16, 1.67, 6.13, 1.55, 1.11, 4.17, 1.02],
}
FRAME = {"flow [kg/h]": [15, 25, 50, 90], "mean [s]": [292.5, 145.0, 82.8, 68.5], "error [s]": [22.9, 14.8, 7.05, 4.29]}


def estimates(result, key="value"):
    return np.array([own[key] for own in result.summary["estimates"].values()])


@pytest.mark.parametrize(
    ("table", "constants", "r2"),
    [
        (BLENDER_1, [467, 3539, 3.48e5, 23.2], 0.83),
        (BLENDER_2, [-281, 14601, 4.15e5, -34.0], 0.91),
        (FRAME, [5.18e4, 62.1], 1),
    ],
)
def test_the_papers_means_give_its_laws(table, constants, r2):
    result = pf.fit_law(pd.DataFrame(table))
    assert estimates(result) == pytest.approx(constants, rel=2e-3)
    assert result.summary["r2"] == pytest.approx(r2, abs=0.005)


def test_weights_of_one_over_the_variance_agree_with_scipy():
    flow, speed, mean, error = pd.DataFrame(BLENDER_2).to_numpy().T
    values, covariance = curve_fit(
        lambda _, a, b, c, d: a / flow + b / speed + c / flow / speed + d, flow, mean, [1e2, 1e4, 1e5, 10], error
    )
    result = pf.fit_law(pd.DataFrame(BLENDER_2), weights="variance")
    assert estimates(result) == pytest.approx(values, rel=1e-4)
    assert estimates(result, "std_error") == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-4)
    assert "further from the law than their errors allow" in result.warnings[0]


def test_a_coefficient_through_two_flows_carries_the_errors_of_their_means():
    table = {"flow [kg/h]": [10, 10, 20, 20], "mean [s]": [100, 100, 60, 60], "error [s]": [4, 4, 1, 1]}
    result = pf.fit_law(pd.DataFrame(table), power=1)
    assert estimates(result) == pytest.approx([800, 20])
    assert estimates(result, "std_error")[0] == pytest.approx(20 * np.sqrt(16 / 2 + 1 / 2))


def test_the_printed_line_gives_a_blender_the_fitted_mean(cli, browse):
    pd.DataFrame(BLENDER_1).to_csv("means.csv", index=False)
    run = cli("rtd", "law", "means.csv", "--out", "out")
    assert run.status == 0
    (line,) = [text for text in run.out.splitlines() if "rtd.mean" in text]
    case = pf.load("direct-compression", set={"blender1.rtd.mean": tomllib.loads(line)["rtd"]["mean"]})
    held = case.run().table["blender1.holdup [kg]"][0]
    assert held * 3600 / 48 == pytest.approx(pd.read_csv("out/means.csv")["law [s]"][7], rel=1e-3)
    assert json.loads(Path("out/summary.json").read_text())["law"]["speed_range"] == ["180 rpm", "450 rpm"]
    assert browse(Path("out/report.html")).locator(".contour").count()


def as_in_the_paper(table, path):
    table.columns = ["Mass Flow (kg/h)", "Blade Speed (rpm)", "MRT (s)", "ϵ (s)"]
    table["Mass Flow (kg/h)"] = table["Mass Flow (kg/h)"].mask(table.index % 3 > 0)
    path.write_text(
        "Table 2. Means\n\n" + table.to_csv(index=False, sep="\t") + "\nFrom the paper\n", encoding="utf-16"
    )


def in_german(table, path):
    table.columns = ["Durchsatz [kg/h]", "Drehzahl [1/min]", "Verweilzeit [s]", "Fehler [s]"]
    table.iloc[::-1, ::-1].to_csv(path, index=False, sep=";", decimal=",", encoding="cp1252")


def in_other_units(table, path):
    flow, speed, mean, error = table.to_numpy().T
    columns = {"error of the mean": 100 * error / mean, "mean": mean / 60, "feed": flow / 3.6, "impeller": speed}
    pd.concat([pd.DataFrame([["%", "min", "g/s", "rpm"]], columns=list(columns)), pd.DataFrame(columns)]).to_excel(
        path, index=False, engine="openpyxl"
    )


@pytest.mark.parametrize("save", [as_in_the_paper, in_german, in_other_units])
def test_a_table_as_users_save_it_gives_the_same_law(save, tmp_path):
    save(pd.DataFrame(BLENDER_1), tmp_path / "means.xlsx")
    assert estimates(pf.fit_law(tmp_path / "means.xlsx")) == pytest.approx([467, 3539, 3.48e5, 23.2], rel=2e-3)


HEAD = "flow [kg/h],mean [s],error [s]\n"


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (HEAD + "15,290,9\n25,145,0\n50,83,2\n", [], 'row 3, "error [s]": holds "0"'),
        (HEAD + "15,290,9\n25,lost,4\n50,83,2\n90,68,2\n", [], 'row 3, "mean [s]": holds "lost"'),
        (HEAD + "15,290,9\n25,145,4\n", [], "at least 3 means"),
        (HEAD + "15,290,9\n15,280,4\n15,285,4\n", [], "two flows"),
        (HEAD + "15,290,9\n25,145,4\n50,83,2\n", ["--law", "flow-speed"], "two speeds"),
        (HEAD + "15,290,9\n25,145,4\n50,83,2\n", ["--error", "eror"], 'did you mean "error [s]"'),
        ("flow [L/h],mean [s]\n15,290\n25,145\n50,83\n", [], "flow [L/h]"),
        ("x,y\n15,290\n25,145\n50,83\n", [], "--flow: say which column"),
        ("unit,flow,mean\nB1,15,290\nB1,25,145\nB2,50,83\n", [], "several units"),
        ("flow,speed,mean\n15,200,290\n25,200,145\n50,200,83\n50,300,70\n50,400,60\n", [], "cannot separate"),
    ],
)
def test_a_table_that_cannot_give_a_law_is_refused_by_place(cli, text, options, words):
    Path("means.csv").write_text(text)
    run = cli("rtd", "law", "means.csv", *options)
    assert run.status == 2
    assert "means.csv" in run.err
    assert words in run.err


def test_a_row_of_averages_is_not_a_mean():
    table = pd.DataFrame({"Run": [f"R{run}" for run in range(12)], **BLENDER_2})
    footer = pd.DataFrame({"Run": ["Average"], "mean [s]": [103.0], "error [s]": [4.6]})
    result = pf.fit_law(pd.concat([table, footer], ignore_index=True))
    assert estimates(result) == pytest.approx(estimates(pf.fit_law(table)))
    assert any('"Average"' in warning for warning in result.warnings)
