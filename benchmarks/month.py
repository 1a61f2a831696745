"""A simulator's resident memory over a month of steps with no trends kept: `month.py [DAYS [STEP_SECONDS]]`.

A blender and a gate get a noisy rate at each step (60 s by default). Each day has three lot changes, an upset, a run of
bad samples and a pause of two hours.
"""

import sys

import numpy as np
import psutil

import pharmaflow as pf

DAY = 86400


def main(days, step):
    line = pf.Flowsheet()
    line.add("api", pf.Feeder(component="api", rate="3 kg/h", lot="lot 0"), to="blender")
    line.add("filler", pf.Feeder(component="filler", rate="27 kg/h"), to="blender")
    line.add("blender", pf.Blender(rtd={"holdup": "2 kg", "n": 2, "tank_to_delay": 2}), to="gate")
    line.add("gate", pf.Diverter(component="api", target="10 %", spec=["85 %", "115 %"], rmsep="2 %"))
    simulator = line.case("1 h", "1 s").simulator(["api.rate", "filler.rate", "api.lot"], trends=False)
    random, memory = np.random.default_rng(1), []
    for _ in range(days):
        for second in range(0, DAY, step):
            running = not 36_000 <= second < 43_200
            api = 3 * running * (1 + 0.02 * random.standard_normal()) * (0.5 if 7200 <= second < 7500 else 1)
            rates = {"api.rate": None if 72_000 <= second < 72_120 else api / 3600, "filler.rate": 27 * running / 3600}
            simulator.step(step, rates | {"api.lot": f"lot {int(simulator.time * 3 // DAY)}"})
        memory.append(psutil.Process().memory_info().rss / 1e6)
    summary = simulator.result().summary
    print(f"{len(summary['diversions'])} diversions and {len(summary['batches'])} batches in {days} days")
    print(f"Resident memory: {memory[0]:.1f} MB after the first day, and {memory[-1]:.1f} MB after the last")


if __name__ == "__main__":
    main(*[int(given) for given in (sys.argv[1:] + ["30", "60"][len(sys.argv) - 1 :])])
