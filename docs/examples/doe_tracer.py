"""Choose a tracer experiment with Pyomo's design of experiments. It needs an `ipopt` executable.

A blender holds about 0.5 kg, and a step test is to measure that hold-up from samples at 60 s and 120 s. At a low
throughput the step has not arrived by then, and at a high one it has passed. Which throughput tells the most?
"""

import pyomo.environ as pyo
from pyomo.contrib.doe import DesignOfExperiments
from pyomo.contrib.parmest.experiment import Experiment

import pharmaflow as pf

TAG, HOLDUP, RATE, SAMPLES, NOISE = "blender.fraction.tracer", "blender.rtd.holdup", "blend.rate", (60, 120), 0.001

plant = pf.Flowsheet()
plant.add("blend", pf.Feeder(composition={"tracer": "1 %", "filler": "rest"}, rate="12 kg/h"), to="blender")
plant.add("blender", pf.Blender(rtd={"holdup": "0.5 kg", "n": 3}))
plant.event("0 s", set={"blend.composition.tracer": "6 %"})


class StepTest(Experiment):
    def get_labeled_model(self):
        model = plant.to_pyomo("120 s", free=[HOLDUP, RATE])
        pyo.TransformationFactory("dae.collocation").apply_to(model, nfe=4, ncp=3)
        # Ipopt works best with a decision of about one, so the throughput is chosen in kg/h and not in kg/s.
        model.throughput = pyo.Var(initialize=12, bounds=(5, 80))
        model.free[RATE].unfix()
        model.in_si = pyo.Constraint(expr=3600 * model.free[RATE] == model.throughput)
        model.experiment_inputs = pyo.Suffix()
        model.experiment_inputs[model.throughput] = None
        model.experiment_outputs = pyo.Suffix()
        model.experiment_outputs.update((model.tags[TAG, t], None) for t in SAMPLES)
        model.measurement_error = pyo.Suffix()
        model.measurement_error.update((output, NOISE) for output in model.experiment_outputs)
        model.unknown_parameters = pyo.Suffix()
        model.unknown_parameters[model.free[HOLDUP]] = model.free[HOLDUP].value
        return model


design = DesignOfExperiments(
    StepTest(), objective_option="determinant", scale_nominal_param_value=True, solver=pyo.SolverFactory("ipopt")
)
design.run_doe()
(throughput,), ((information,),) = design.results["Experiment Design"], design.results["FIM"]
print(f"Run the test at {throughput:.1f} kg/h. The hold-up is then known to {100 / information**0.5:.2f} %.")
