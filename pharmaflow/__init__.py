"""Dynamic flowsheets for continuous pharmaceutical manufacturing."""

from pharmaflow.exports import lazy
from pharmaflow.version import __version__ as __version__

_HOMES = {
    **dict.fromkeys(
        ["Case", "Flowsheet", "Result", "compare", "fit_law", "fit_rtd", "load", "make_certificate", "read", "verify"],
        "api",
    ),
    **dict.fromkeys(["InputError", "SolverError"], "errors"),
    "Simulator": "api.simulator",
    "BatchBlender": "units.batch_blender",
    "Blender": "units.blender",
    "Conveyor": "units.conveyor",
    "Crystallizer": "units.crystallizer",
    "Diverter": "units.diverter",
    "Dryer": "units.dryer",
    "FeedFrame": "units.feed_frame",
    "Feeder": "units.feeder",
    "Filter": "units.filter",
    "Granulator": "units.granulator",
    "Hopper": "units.hopper",
    "Mill": "units.mill",
    "Reactor": "units.reactor",
    "SegmentedDryer": "units.segmented_dryer",
    "Sensor": "units.sensor",
    "Sink": "units.sink",
    "Splitter": "units.splitter",
    "SurgeHopper": "units.surge_hopper",
    "TabletPress": "units.tablet_press",
    "Tank": "units.tank",
    "VolumetricFeeder": "units.volumetric_feeder",
    "LevelP": "control.level_p",
    "Oalc": "control.oalc",
    "PiAlc": "control.pi_alc",
    "Pid": "control.pid",
    "Ratio": "control.ratio",
    "Smith": "control.smith",
}
__all__ = sorted(_HOMES)
__getattr__ = lazy(__name__, _HOMES)


def __dir__() -> list[str]:
    """For a notebook's completion."""
    return [*__all__, "__version__"]
