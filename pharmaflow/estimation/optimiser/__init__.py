"""The optimisers: Gauss–Newton for every fit, and Ipopt for the constraints of `optimise`."""
