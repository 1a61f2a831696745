"""The `convolve` route for an ensemble: many scenarios of one structure, with a row for each run in every array."""
