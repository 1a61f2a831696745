"""Dynamic flowsheets for continuous pharmaceutical manufacturing."""

from pharmaflow.exports import lazy
from pharmaflow.version import __version__ as __version__

_HOMES = {
    **dict.fromkeys(["Case", "Flowsheet", "Result", "compare", "fit_law", "fit_rtd", "load", "read"], "api"),
    **dict.fromkeys(["InputError", "SolverError"], "errors"),
    "Blender": "units.blender",
    "Conveyor": "units.conveyor",
    "FeedFrame": "units.feed_frame",
    "Crystallizer": "units.crystallizer",
    "Diverter": "units.diverter",
    "Dryer": "units.dryer",
    "Filter": "units.filter",
    "Reactor": "units.reactor",
    "Sensor": "units.sensor",
    "Tank": "units.tank",
    "VolumetricFeeder": "units.volumetric_feeder",
    "LevelP": "control.level_p",
    "Oalc": "control.oalc",
    "PiAlc": "control.pi_alc",
    "Pid": "control.pid",
    "Ratio": "control.ratio",
    "Smith": "control.smith",
    "Feeder": "units.feeder",
    "Hopper": "units.hopper",
    "Mill": "units.mill",
    "Sink": "units.sink",
    "Splitter": "units.splitter",
    "TabletPress": "units.tablet_press",
}
__all__ = sorted(_HOMES)
__getattr__ = lazy(__name__, _HOMES)
