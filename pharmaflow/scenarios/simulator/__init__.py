"""The simulator: a case stepped through time, which can be read, forecast, saved and resumed."""
