"""Fit a blender's mean residence time with Pyomo's parmest, and with `estimate`. It needs an `ipopt` executable.

The data are simulated: a step from 10 % to 20 % through three tanks with a mean of 90 s, and noise of 0.1 %.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.contrib.parmest.experiment import Experiment
from pyomo.contrib.parmest.parmest import Estimator
from scipy import stats

import pharmaflow as pf

TAG, MEAN, NOISE = "blender.fraction.api", "blender.rtd.mean", 0.001

times = np.arange(20, 321, 20)
nir = 0.1 + 0.1 * stats.gamma.cdf(times, 3, scale=90 / 3) + np.random.default_rng(1).normal(0, NOISE, len(times))

plant = pf.Flowsheet()
plant.add("api", pf.Feeder(component="api", rate="2 kg/h"), to="blender")
plant.add("filler", pf.Feeder(component="filler", rate="18 kg/h"), to="blender")
plant.add("blender", pf.Blender(rtd={"mean": "60 s", "n": 3}))
plant.event("0 s", set={"api.rate": "4 kg/h", "filler.rate": "16 kg/h"})


class StepTest(Experiment):
    def get_labeled_model(self):
        model = plant.to_pyomo("320 s", free=[MEAN])
        # The elements are all 20 s long, so one ends at each sample.
        pyo.TransformationFactory("dae.collocation").apply_to(model, nfe=len(times), ncp=3)
        model.free[MEAN].bounds = (20, 300)
        model.experiment_outputs = pyo.Suffix()
        model.experiment_outputs.update((model.tags[TAG, t], value) for t, value in zip(times, nir, strict=True))
        model.measurement_error = pyo.Suffix()
        model.measurement_error.update((output, NOISE) for output in model.experiment_outputs)
        model.unknown_parameters = pyo.Suffix()
        model.unknown_parameters[model.free[MEAN]] = pyo.ComponentUID(model.free[MEAN])
        return model


estimator = Estimator([StepTest()], obj_function="SSE_weighted")
_, theta = estimator.theta_est()
(by_parmest,) = dict(theta).values()
parmest_error = float(np.sqrt(estimator.cov_est().iloc[0, 0]))

log = pd.DataFrame({"time [s]": [0, *times], "nir [%]": [None, *(100 * nir)]})
measured = {TAG: {"tag": "nir", "sd": f"{100 * NOISE} %"}}
fit = plant.case("320 s", "1 s", data=[{"file": log, "measured": measured}]).estimate(
    vary={MEAN: {"min": "20 s", "max": "300 s"}}, starts=1
)
by_estimate = fit.summary["estimates"][MEAN]

print(f"parmest:  {by_parmest:.2f} ± {parmest_error:.2f} s")
print(f"estimate: {by_estimate['value']:.2f} ± {by_estimate['std_error']:.2f} s")
