"""A scenario as an ordinary Pyomo DAE model, for its user to discretise and solve."""
