"""Residence time distributions as plain mathematics. Times are in seconds."""

from pharmaflow.exports import lazy

_HOMES = {
    "RTD": "base",
    "Plug": "plug",
    "Tanks": "tanks",
    "UnequalTanks": "unequal_tanks",
    "Dispersion": "dispersion",
    "Convection": "convection",
    "Measured": "measured",
    "series": "in_series",
    "parallel": "in_parallel",
    "bypass": "in_parallel",
    "dead_volume": "in_parallel",
    "recycle": "recycling",
    "funnel": "disturbances",
    "largest_lump": "disturbances",
    "filterability": "filtering",
    "fluctuations": "filtering",
    "sampling_interval": "sampling",
    "tightened_limit": "sampling",
    "n_from_sd": "conversions",
    "sd_from_n": "conversions",
    "n_from_bodenstein": "conversions",
    "bodenstein_from_n": "conversions",
}
__all__ = list(_HOMES)
__getattr__ = lazy(__name__, _HOMES)
