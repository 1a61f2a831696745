"""The continuous powder blender.

The blender adds no code to `RtdUnit`, and its equations are written in three places:

- balances/rtd_unit.py has the parameters, and `RtdUnit.build`, which gives the mean residence time.
- tables/residence_laws.py has the laws for that mean.
- flowsheet/model/transport.py has the Pyomo balances of the tanks (`tank_balance`) and the delay (`plug_balance`).
"""

from pharmaflow.units.balances.rtd_unit import RtdUnit


class Blender(RtdUnit):
    """A continuous powder blender: n equal CSTRs in series and a dead time θ, with a mean residence time τ.

    For each component, with mᵢ its mass in tank i and Fᵢ its mass flow out of that tank:

        dmᵢ/dt = Fᵢ₋₁ − Fᵢ,   Fᵢ = mᵢ/τ_tank,   F₀ = inflow,   τ_tank = (τ − θ)/n
        outflow(t) = Fₙ(t − θ)   while θ is constant; otherwise, plug flow that covers 1/θ of its length in unit time

    While τ is constant, the outflow is the inflow convolved with the residence time distribution (RTD), which holds
    for any n > 0 (Toson 2019, Eq. 16, whose exponent lacks a factor n as printed):

        E(t) = (t − θ)ⁿ⁻¹·exp(−(t − θ)/τ_tank)/(Γ(n)·τ_tankⁿ)   for t > θ

    Hurley 2022 takes n = 2 (Eq. 7) and a constant ratio τ_tank/θ, here `tank_to_delay` (Eq. 14). The mean is a given
    time, a hold-up over the inflow, or a law of the throughput ṁ in kg/h and the speed β in rpm (Eq. 16):

        τ = a/ṁ + b/β + c/(ṁ·β) + d

    The hold-up moves when τ does. `rtd.model` chooses another shape than tanks. This is Hurley's first blender:

    >>> import pharmaflow as pf
    >>> law = {"law": "flow-speed", "a": 465, "b": 3540, "c": 3.49e5, "d": 23.2}
    >>> blender = pf.Blender(speed="315 rpm", rtd={"mean": law, "n": 2, "tank_to_delay": 2.03e4})
    >>> line = pf.Flowsheet().add("api", pf.Feeder(component="api", rate="50 kg/h"), to="blender")
    >>> table = line.add("blender", blender).run("10 s", outputs={"blender.mean_residence_time": "s"}).table
    >>> print(table.iloc[-1, -1].round(1))
    65.9
    """

    type_name = "blender"
