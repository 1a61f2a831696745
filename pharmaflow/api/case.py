"""The public Case, and `load`, which opens one."""

from __future__ import annotations

import inspect
import threading
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, Unpack

from pharmaflow.api import live
from pharmaflow.api.options import (
    CampaignOptions,
    EstimateOptions,
    OptimiseOptions,
    Route,
    RunOptions,
    ShowRtdOptions,
    StudyOptions,
    TraceOptions,
    checks_options,
    refuse_unknown,
)
from pharmaflow.api.result import Result
from pharmaflow.errors import InputError, errors_in_source, quoted
from pharmaflow.quantities import times_of_run, to_text

if TYPE_CHECKING:
    from pharmaflow.api.simulator import Simulator
    from pharmaflow.case.validation import ValidatedCase
    from pharmaflow.flowsheet.aliases import PyomoBlock
    from pharmaflow.report.document import Document


_Outcome = TypeVar("_Outcome")


def _report_run(
    case: ValidatedCase, compute: Callable[[], _Outcome], build_document: Callable[[_Outcome], Document]
) -> Result:
    """Compute an outcome and report it, with every time in the one format that suits the run."""
    in_one_format = times_of_run(case.scenario.duration)
    outcome = in_one_format(compute)()
    document = in_one_format(build_document)(outcome)
    return Result(outcome, replace(document, sections=in_one_format(document.sections)))


class Case:
    """A validated case. It is immutable: `set` returns a changed copy."""

    def __init__(self, description: ValidatedCase) -> None:
        self._validated = description

    @property
    def title(self) -> str:
        return self._validated.title

    @property
    def tags(self) -> list[str]:
        """The name of every result."""
        return list(self._validated.scenario.readings)

    @property
    def parameters(self) -> dict[str, float]:
        """Every numeric parameter by its path, in SI."""
        return {path: float(value) for path, value in self._validated.scenario.numbers.items()}

    def set(self, values: Mapping[str, Any]) -> Case:
        """A copy with these paths changed. None removes a key.

        Example:
            faster = case.set({"blender1.speed": "400 rpm", "run.duration": timedelta(minutes=20)})
        """
        if not isinstance(values, Mapping):
            raise InputError(f'expected paths with their values, as in {{"api.rate": "2 kg/h"}}, not {quoted(values)}')
        return Case(self._validated.changed(values).checked())

    def save(self, path: str | PathLike[str]) -> Path:
        """Write the case as TOML, and return its path.

        DataFrames, and data files from outside its folder, are copied into `data/` beside it, so the folder can move.

        Example:
            case.save("fitted/line.toml")
        """
        from pharmaflow.case.saving import CaseFile, require_type_names
        from pharmaflow.report.output import write_files

        target = Path(path).expanduser()
        if target.suffix.lower() != ".toml":
            raise InputError('a case is saved under a name that ends in .toml, such as "line.toml"', source=str(path))
        require_type_names(self._validated)
        text, data, omissions = CaseFile(self._validated).prepare(target)
        if omissions:
            raise InputError(f"{omissions[0]}; load the case again before you save it", source=str(path))
        write_files(target.parent, {**data, target.name: text.encode()})
        return target

    def _apply_options(
        self, verb: str, table: str, compute: Callable[..., object], route: str | None, options: Mapping[str, Any]
    ) -> tuple[ValidatedCase, dict[str, Any]]:
        """Return the case with the options that are keys of its table, and the options that `compute` takes itself."""
        from pharmaflow.case.validation import keys_of_table

        keys = keys_of_table(table)
        own = [name for name, one in inspect.signature(compute).parameters.items() if one.kind is one.KEYWORD_ONLY]
        refuse_unknown(options, list(dict.fromkeys([*own, *keys, "route"])), verb)
        given = {name: value for name, value in options.items() if value is not None}
        # `trade_off` is a flag of the verb, and also a table.
        for_table = {name for name, value in given.items() if name not in own or isinstance(value, Mapping)}
        changes = {f"{table}.{name}": value for name, value in given.items() if name in for_table}
        changes |= {"run.route": route} if route else {}
        flags = {name: True if name in for_table else to_text(value) for name, value in given.items() if name in own}
        return self._validated.changed(changes) if changes else self._validated, flags

    @checks_options
    def check(self) -> Result:
        """Build the equations without solving them, and list the tags and parameters.

        Example:
            case.check().findings
        """
        from pharmaflow.report.check import build_document
        from pharmaflow.scenarios.check import check_case

        check = check_case(self._validated)
        return Result(check, replace(build_document(check), case=self._validated))

    def run(self, *, route: Route | None = None, **options: Unpack[RunOptions]) -> Result:
        """Simulate; with `[[data]]`, replay the logs and score the prediction. The options are the keys of `[run]`.

        Example:
            case.run(duration="20 min")["press.potency"]
        """
        from pharmaflow.report.run.document import build_document
        from pharmaflow.scenarios.simulation import run_case

        case, _ = self._apply_options("run", "run", run_case, route, options)
        if "correction" in case.table:
            return live.run_with_correction(case)
        return _report_run(case, lambda: run_case(case), build_document)

    @checks_options
    def simulator(
        self, inputs: Iterable[str] | None = None, *, resume: str | PathLike[str] | None = None, trends: bool = True
    ) -> Simulator:
        """Start to step the case: `case.simulator(inputs=["api.rate"]).step("1 s", {"api.rate": "2 kg/h"})`.

        `inputs` are the paths that a step may set. `resume` is a file that a simulator of this case has saved, which
        gives the other two arguments. With `trends=False`, memory stays flat and the result has only the totals.
        """
        from pharmaflow.api.simulator import Simulator
        from pharmaflow.scenarios.simulator import saved_state, simulator

        with errors_in_source(self._validated.origin.name):
            if resume is not None:
                return Simulator(saved_state.resume(Path(resume), self._validated, inputs))
            return Simulator(simulator.Simulator(self._validated, inputs or (), trends=trends))

    def live(
        self,
        out: str | PathLike[str],
        *,
        dashboard: bool = True,
        port: int | None = None,
        say: Callable[[str], None] = print,
        stop: threading.Event | None = None,
    ) -> Result:
        """Follow the plant of `[live]` until `run.duration`, Ctrl-C or `stop`, and save the results in `out`.

        The journal is kept in `out` too, and the same call resumes it. `say` is told what happens, as it happens.

        Example:
            result = case.live("results/monday", dashboard=False)
        """
        return live.follow(self._validated, Path(out), (port or 0) if dashboard else None, say, stop)

    def emulate(
        self, *, speed: float = 1.0, say: Callable[[str], None] = print, stop: threading.Event | None = None
    ) -> None:
        """Serve this case, with its events, as a plant on the nodes of `[live]`, until Ctrl-C or `stop`.

        Example:
            threading.Thread(target=lambda: case.emulate(speed=20, stop=stop)).start()
        """
        live.emulate(self._validated, speed, say, stop)

    def show_rtd(self, **options: Unpack[ShowRtdOptions]) -> Result:
        """The line's RTD, funnel plots, filterability and sampling advice, with the options of `rtd show`.

        Example:
            case.show_rtd(component="api", lower="95 %", upper="105 %")
        """
        from pharmaflow.report.rtd.show import build_document
        from pharmaflow.scenarios.rtd_design.analysis import analyse_line

        analysis = analyse_line(self._validated, **options)
        return Result(analysis, replace(build_document(analysis), case=self._validated))

    def estimate(self, *, route: Route | None = None, **options: Unpack[EstimateOptions]) -> Result:
        """Fit parameters to the case's data. The options are the keys of `[estimate]`, and replace the case's.

        Example:
            fit = case.estimate(vary={"blender.rtd.mean": {"min": "10 s", "max": "300 s"}}, starts=1)
            fit.case.parameters["blender.rtd.mean"]
        """
        from pharmaflow.report.estimate.document import build_document
        from pharmaflow.scenarios.estimate import estimate_parameters

        case, flags = self._apply_options("estimate", "estimate", estimate_parameters, route, options)
        return _report_run(case, lambda: estimate_parameters(case, **flags), build_document)

    def fit_campaign(self, **options: Unpack[CampaignOptions]) -> Result:
        """Fit pulse tests unit by unit, and then each unit's law. The options are the keys of `[campaign]`.

        Example:
            pf.load("pulse-campaign").fit_campaign(weights="equal").case
        """
        from pharmaflow.estimation.campaign.hurley import fit_campaign
        from pharmaflow.report.rtd.campaign import build_document

        case, _ = self._apply_options("fit_campaign", "campaign", fit_campaign, None, options)
        campaign = fit_campaign(case)
        return Result(campaign, build_document(campaign))

    def trace(self, *, route: Route | None = None, **options: Unpack[TraceOptions]) -> Result:
        """Where a lot or a period of feeding went, or where product came from.

        The options are those of `pharmaflow trace`, and the keys of `[trace]`.

        Example:
            pf.load("lots").trace(lot="API-042", share="1 %")
        """
        from pharmaflow.report.trace import build_document
        from pharmaflow.scenarios.genealogy.trace import trace_material

        case, question = self._apply_options("trace", "trace", trace_material, route, options)
        if "correction" in case.table:
            from pharmaflow.scenarios.correction.replay import correct

            case, _ = correct(case)
        return _report_run(case, lambda: trace_material(case, **question), build_document)

    def optimise(self, *, route: Route | None = None, **options: Unpack[OptimiseOptions]) -> Result:
        """Find the best settings. The options are the keys of `[optimise]`, and replace the case's.

        Example:
            best = pf.load("optimise-pi").optimise(starts=1)
            best.case.save("tuned.toml")
        """
        from pharmaflow.report.optimise.document import build_document
        from pharmaflow.scenarios.optimise.solution import optimise

        case, flags = self._apply_options("optimise", "optimise", optimise, route, options)
        return _report_run(case, lambda: optimise(case, **flags), build_document)

    optimize = optimise

    def study(self, *, route: Route | None = None, **options: Unpack[StudyOptions]) -> Result:
        """Run the case over a grid, or over samples of what is uncertain. The options are the keys of `[study]`.

        Besides, `out` is a folder to save runs in as they arrive, and `workers` and `scheduler` share them out.

        Example:
            case.study(grid={"api.rate": ["1.6 kg/h", "2 kg/h"]}, report={"press.potency.max": "%"}).table
        """
        from pharmaflow.report.study.document import build_document
        from pharmaflow.scenarios.study.analysis import analyse_study

        case, execution = self._apply_options("study", "study", analyse_study, route, options)
        analysis = analyse_study(case, **execution)
        return Result(analysis, replace(build_document(analysis), case=case))

    def idealised(self) -> Case:
        """The case that `to_pyomo(continuous=True)` exports, so that `run` can be compared with the export."""
        from pharmaflow.scenarios.pyomo_export import idealise_case

        return Case(idealise_case(self._validated)[0])

    @checks_options
    def to_pyomo(self, *, free: str | Iterable[str] = (), continuous: bool = False) -> PyomoBlock:
        """An ordinary Pyomo DAE model in SI, not yet discretised. `model.tags[tag, t]` are its results.

        Each path in `free` becomes a fixed Var, `model.free[path]`, which the start and the coefficients follow.
        `continuous` idealises sampling, gates and pulses, and warns of what it changed.

            model = case.to_pyomo(free=["blender.rtd.mean"], continuous=True)
            pyo.TransformationFactory("dae.collocation").apply_to(model, nfe=30, ncp=3)
            pyo.SolverFactory("pharmaflow.ipopt").solve(model)
        """
        from pharmaflow.scenarios.pyomo_export import export_case

        model = export_case(self._validated, [free] if isinstance(free, str) else free, continuous=continuous)
        if model.idealisations:
            warnings.warn(f"The model is idealised: {' '.join(model.idealisations)}", stacklevel=3)
        return model

    def __repr__(self) -> str:
        return f"<Case {quoted(self.title)}>"

    def _repr_html_(self) -> str:
        from pharmaflow.report.notebook import render_case

        return render_case(self._validated)

    def __getstate__(self) -> bytes:
        from pharmaflow.api.pickling import to_bytes

        return to_bytes(self._validated)

    def __setstate__(self, state: bytes) -> None:
        from pharmaflow.api.pickling import from_bytes

        self._validated = from_bytes(state)


@checks_options
def load(
    case: str | PathLike[str], *, set: Mapping[str, Any] | None = None, plugins: Iterable[str | PathLike[str]] = ()
) -> Case:
    """Open a case file or a shipped example. `set` changes it before it is checked; `plugins` define units.

    Example:
        case = pf.load("direct-compression", set={"api.rate": "5 kg/h"})
    """
    from pharmaflow.case import validation

    return Case(validation.load(case, set or {}, [plugins] if isinstance(plugins, str | PathLike) else plugins))
