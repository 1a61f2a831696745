"""What a crystalliser says about a solved run."""

from collections.abc import Iterator, Mapping

import numpy as np

from pharmaflow.flowsheet.sizes import SizeGrid
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.quantities import show

FEWEST_CLASSES_TO_MEDIAN = 5
"""With fewer classes below d50, the sizes are in error by more than a few per cent."""


def describe_crystals(trajectory: Trajectory, name: str, solute: str) -> tuple[str, ...]:
    """The yield and the sizes when the vessel last holds anything."""
    yields, sizes = trajectory[f"{name}.yield"], trajectory[f"{name}.size_43"]
    if np.isnan(sizes).all():
        return (f"{name} makes no crystals of {solute}.",)
    last = np.flatnonzero(np.isfinite(yields))[-1]
    if np.isnan(sizes[last]):
        most = show(np.nanmax(yields), "%", 3)
        return (f"{name} ends with no crystals, having held up to {most} of its {solute} as solid.",)
    finding = f"{name} ends with a yield of {show(yields[last], '%', 3)} of its {solute}, "
    finding += f"in crystals of mean size {show(sizes[last], 'µm', 3)} by mass"
    if f"{name}.d50" in trajectory.scenario.readings:
        d10, d50, d90 = (show(trajectory[f"{name}.d{percent}"][last], "µm", 3) for percent in (10, 50, 90))
        finding += f" (d10 {d10}, d50 {d50}, d90 {d90})"
    return (f"{finding}.",)


def warn_of_coarse_classes(
    trajectory: Trajectory, name: str, grid: SizeGrid, given_medians: Mapping[str, float]
) -> Iterator[str]:
    """`given_medians` has the median length of the seeds and of the starting crystals, by their keys."""
    d50, advice = trajectory[f"{name}.d50"], "raise size_classes.count or lower size_classes.max"
    width = f"size classes {show(grid.width, 'µm', 3)} wide"
    # Nuclei always pass through the lowest classes, so it is the crystals at their greatest mass that count.
    solid = np.nan_to_num(trajectory[f"{name}.solids_fraction"] * trajectory[f"{name}.volume"])
    if (median := d50[np.argmax(solid)]) < FEWEST_CLASSES_TO_MEDIAN * grid.width:
        yield f"{name}: {width} are too coarse for its d50 of {show(median, 'µm', 3)}; {advice}."
        return
    for key, median in given_medians.items():
        if median < FEWEST_CLASSES_TO_MEDIAN / 2 * grid.width:
            yield f"{name}: {width} are too coarse for `{key}`, at {show(median, 'µm', 3)}; {advice}."
