"""Crystallisation kinetics fitted to five measured batches of potassium sulfate, and used to predict two more.

The data is by Fernando Lima and colleagues (Chem. Eng. Res. Des. 200, 538, 2023), and is not part of this project:
give the path of its CSV file, with the columns Experiment, T, t (min), mu0 to mu3 and C.

Each batch starts from the concentration and the moments in its first row, and follows its logged temperature. Power-law
growth with an activation energy, and secondary nucleation, are fitted to the concentration and the number of crystals
in the first five batches. The last two take no part in the fit. The solubility and the crystals' density and shape
factor come with the data. The concentration is taken to be for each litre of water, and the moments for each of slurry.
"""

import sys

import numpy as np
import pandas as pd

import pharmaflow as pf

TARGET, FITTED_BATCHES = 3.2, 5
MOMENT_UNITS = ("1/cm^3", "um/cm^3", "um^2/cm^3", "um^3/cm^3")
COMPONENTS = {
    "salt": {"density": "2.658 g/cm^3", "phase": "liquid"},
    "water": {"density": "1 g/cm^3", "phase": "liquid"},
}
SOLUBILITY = {"coefficients": [-686.2686, 3.579165, -0.00292874], "unit": "g/L", "temperature_unit": "K"}
VARY = {
    "batch.growth.rate": {"min": "0.1 um/min", "max": "1e4 um/min"},
    "batch.growth.order": {"min": 0.5, "max": 4},
    "batch.growth.activation_energy": {"min": "-50 kJ/mol", "max": "150 kJ/mol"},
    "batch.secondary_nucleation.rate": {"min": "1e6 1/m^3/s", "max": "1e14 1/m^3/s"},
    "batch.secondary_nucleation.order": {"min": 0, "max": 5},
    "batch.secondary_nucleation.solids_order": {"min": 0.05, "max": 3},
}


def charge(first_row):
    return {
        "volume": "1 L",
        "fraction": {"salt": first_row["C"] / (1 + first_row["C"]), "water": "rest"},
        "crystals": {"moments": [f"{first_row[f'mu{k}']} {unit}" for k, unit in enumerate(MOMENT_UNITS)]},
    }


def experiment(number, rows):
    measured = {
        "batch.mass_concentration": {"tag": "C", "unit": "g/cm^3"},
        "batch.moment0": {"tag": "mu0", "unit": MOMENT_UNITS[0]},
    }
    inputs = {"batch.temperature": {"tag": "T", "unit": "°C"}}
    # The file's clock is at 5 min in each batch's first row, where the run starts.
    rows = rows.assign(**{"t (min)": rows["t (min)"] - rows["t (min)"].iloc[0]})
    return {
        "set": {"batch.initial": charge(rows.iloc[0]), "run.duration": f"{rows['t (min)'].iloc[-1]} min"},
        "data": [{"file": rows.iloc[:, 1:], "inputs": inputs, "measured": measured}],
        "validation": number >= FITTED_BATCHES,
    }


def pooled_error(scores):
    """The RMS error of the concentration over all the samples, in g/L."""
    own = [score for score in scores if score["tag"] == "batch.mass_concentration"]
    return np.sqrt(np.average([score["rmsep"] ** 2 for score in own], weights=[score["samples"] for score in own]))


if __name__ == "__main__":
    if len(sys.argv) < 2:
        print("potassium sulfate: skipped; give the path of the data's CSV file as the argument")
        sys.exit()
    table = pd.read_csv(sys.argv[1])
    batches = {int(number): rows for number, rows in table.groupby(table.columns[0])}
    crystallizer = pf.Crystallizer(
        solute="salt",
        temperature="40 °C",
        shape_factor=1.349,
        solubility={"polynomial": SOLUBILITY, "at": "30 °C"},
        growth={"rate": "10 um/min", "order": 1, "activation_energy": "20 kJ/mol"},
        secondary_nucleation={"rate": "1e10 1/m^3/s", "order": 1},
        initial=charge(table.iloc[0]),
    )
    experiments = {f"batch-{number}": experiment(number, rows) for number, rows in batches.items()}
    plant = pf.Flowsheet("Potassium sulfate", COMPONENTS).add("batch", crystallizer)
    result = plant.case("1 h", "1 min", estimate={"vary": VARY, "experiments": experiments, "starts": 1}).estimate()
    print(*result.findings[: 1 + len(VARY)], sep="\n")
    fitted, predicted = (pooled_error(result.summary[key]) for key in ("fitted", "validation"))
    print(f"RMS error of the concentration: {fitted:.2f} g/L in the fitted batches, {predicted:.2f} g/L in the others")
    print(f"target at most {TARGET} g/L: {'met' if predicted <= TARGET else 'missed'}")
