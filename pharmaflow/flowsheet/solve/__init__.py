"""The routes from a Pyomo model to a trajectory."""
