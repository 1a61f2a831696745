"""`pharmaflow run`."""

from pharmaflow.cli.options import CaseName, Out, Plugins, Route, Settings, open_case
from pharmaflow.cli.terminal import deliver, results_folder


def command(
    case: CaseName, out: Out = None, settings: Settings = None, route: Route = None, plugins: Plugins = None
) -> None:
    """Simulate a case; with [[data]], replay the logs and score the prediction."""
    deliver(lambda: open_case(case, settings, route, plugins).run(), results_folder(out, case, "run"))
