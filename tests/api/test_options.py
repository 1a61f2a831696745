import pytest

from pharmaflow.api import options
from pharmaflow.case.validation import keys_of_table
from pharmaflow.estimation.campaign.law_table import LawOptions
from pharmaflow.estimation.tracer.curves import TracerOptions
from pharmaflow.historian.options import ReadOptions
from pharmaflow.scenarios.compare import CompareOptions
from pharmaflow.scenarios.rtd_design.line import DesignOptions

DECLARED = {
    options.RunOptions: keys_of_table("run"),
    options.EstimateOptions: keys_of_table("estimate"),
    options.OptimiseOptions: keys_of_table("optimise"),
    options.StudyOptions: keys_of_table("study"),
    options.TraceOptions: keys_of_table("trace"),
    options.CampaignOptions: keys_of_table("campaign"),
    options.ReadOptions: ReadOptions.model_fields,
    options.TracerOptions: TracerOptions.model_fields,
    options.LawOptions: LawOptions.model_fields,
    options.ShowRtdOptions: DesignOptions.model_fields,
    options.CompareOptions: CompareOptions.model_fields,
}


@pytest.mark.parametrize("typed", DECLARED, ids=lambda typed: typed.__name__)
def test_a_verbs_signature_lists_every_option_that_is_declared(typed):
    assert set(DECLARED[typed]) - {"route", *typed.__annotations__} == set()
