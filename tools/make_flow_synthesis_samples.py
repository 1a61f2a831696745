"""Write the simulated HPLC samples of the example `flow-synthesis`: python tools/make_flow_synthesis_samples.py."""

import numpy as np
import pandas as pd

import pharmaflow as pf
from pharmaflow.case.files import EXAMPLES

TRUE_VALUES = {
    "reactions.acylation.rate": "0.6 L/mol/min",
    "reactions.acylation.activation_energy": "45 kJ/mol",
    "reactions.overacylation.rate": "0.02 L/mol/min",
    "reactions.closure.rate": "0.2 1/min",
}
COLUMNS = {
    "Amine after tube 1": ("tube1.concentration.amine", 4.0),
    "Imide after tube 1": ("tube1.concentration.imide", 1.5),
    "Amide after tube 2": ("tube2.concentration.amide", 1.5),
}
"""Each column's tag, and the standard deviation of its noise in mmol/L, which is the SI unit."""


def main() -> None:
    result = pf.load("flow-synthesis", set={**TRUE_VALUES, "data": None, "estimate": None}).run()
    minutes, random = np.arange(0, 241, 8), np.random.default_rng(0)
    samples = {
        f"{column} [mmol/L]": result[tag].to_numpy()[minutes] + random.normal(0, sd, len(minutes))
        for column, (tag, sd) in COLUMNS.items()
    }
    table = pd.DataFrame({"time [min]": minutes, **samples}).round(1)
    table.to_csv(EXAMPLES / "data" / "flow-synthesis-hplc-simulated.csv", index=False)


if __name__ == "__main__":
    main()
