"""`pharmaflow rtd campaign`."""

from pharmaflow.cli.options import CaseName, Out, Plugins, Settings, open_case
from pharmaflow.cli.terminal import results_folder, run_and_report


def command(case: CaseName, out: Out = None, settings: Settings = None, plugins: Plugins = None) -> None:
    """Fit the tracer tests of [campaign] unit by unit, and then each unit's law for its mean."""
    run_and_report(
        lambda: open_case(case, settings, None, plugins).fit_campaign(),
        results_folder(out, case, "rtd-campaign"),
        case,
        writes="fitted.toml",
    )
