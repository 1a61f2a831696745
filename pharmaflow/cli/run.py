"""`pharmaflow run`."""

from pharmaflow.cli.options import CaseName, Out, Plugins, Route, Settings, open_case
from pharmaflow.cli.terminal import results_folder, run_and_report


def command(
    case: CaseName, out: Out = None, settings: Settings = None, route: Route = None, plugins: Plugins = None
) -> None:
    """Simulate a case; with [[data]], replay the logs and score the prediction."""
    run_and_report(lambda: open_case(case, settings, route, plugins).run(), results_folder(out, case, "run"))
