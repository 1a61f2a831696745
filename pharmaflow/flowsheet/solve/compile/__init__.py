"""From a Pyomo DAE model to CasADi functions."""
