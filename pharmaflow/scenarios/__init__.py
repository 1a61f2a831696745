"""Questions asked of a case: runs, comparisons, tracing, optimisation and studies."""
