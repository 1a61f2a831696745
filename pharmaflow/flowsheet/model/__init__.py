"""From the description of a plant to a Pyomo DAE model."""
