"""The nonlinear optimiser behind fits and `optimise`."""
