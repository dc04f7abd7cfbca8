"""Censoring weights give what the same analysis gives on rows cut at every time.

There, each piece has a constant weight, which `written_out` takes from the definition.
"""

import pickle

import numpy as np
import pytest

import survform as sf
from tests.models.censoring.studies import visits, written_out

pytestmark = pytest.mark.filterwarnings("ignore:The weights are extreme")

TIMES = [0.4, 1.0, 1.7, 2.9]
SURVIVAL = "Surv(start, stop, death) ~ "
SETTINGS = {
    "stabilised": (None, {}),
    "tied and not stabilised": (1, {"stabilize": False}),
    "truncated": (None, {"truncate": 0.1}),
}


def same(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-6, atol=1e-8)


@pytest.fixture(scope="module", params=SETTINGS)
def both(request):
    """A function that runs an analysis with `Censoring`, and again on the pieces."""
    digits, options = SETTINGS[request.param]
    rows = visits(digits=digits)
    pieces = written_out(rows, **options)
    weights = sf.Censoring("switched ~ marker + x", **options)

    def run(function, formula, cluster="id", **arguments):
        return (
            function(formula, rows, id="id", cluster=cluster, weights=weights, **arguments),
            function(formula, pieces, id="id", cluster=cluster, weights="w", **arguments),
        )

    return run


@pytest.mark.parametrize("cluster", ["id", "site"])
def test_curves_and_their_standard_errors_are_those_of_the_pieces(both, cluster):
    ours, theirs = both(sf.survfit, SURVIVAL + "arm", cluster)
    columns = ["n_risk", "n_event", "survival", "std_err", "cumhaz", "cumhaz_se"]
    table = ours.to_frame().merge(theirs.to_frame(), on=["group", "time"], suffixes=("", "_"))
    same(table[columns], table[[f"{name}_" for name in columns]])
    same(*(c.compare("rmst", 2.5).select_dtypes("number") for c in (ours, theirs)))
    same(ours._logrank_pvalue(), theirs._logrank_pvalue())


def test_curves_of_a_group_that_changes_from_a_later_time_are_those_of_the_pieces(both):
    curves = both(sf.survfit, SURVIVAL + "I(marker > 0)", start_time=0.3)
    same(*(c.at(TIMES)[["survival", "std_err"]] for c in curves))


def test_incidences_are_those_of_the_pieces(both):
    curves = both(sf.cuminc, "Surv(start, stop, cause) ~ arm", "site")
    same(*(c.at(TIMES)[["incidence", "std_err", "conditional_se"]] for c in curves))
    same(*(c.time_lost(2.5)[["time_lost", "std_err"]] for c in curves))


def test_state_probabilities_are_those_of_the_pieces(both):
    curves = both(sf.survfit, "Surv(start, stop, factor(cause)) ~ 1")
    same(*(c.at(TIMES)[["probability", "std_err"]] for c in curves))


def test_rank_tests_are_those_of_the_pieces(both):
    tests = both(sf.survdiff, SURVIVAL + "I(id %% 3) + strata(arm)", rho=1)
    same(*(test.statistic for test in tests))
    same(*(test.pairwise()["z"] for test in tests))


def test_a_cox_fit_and_its_tools_are_those_of_the_pieces(both):
    fits = both(sf.coxph, SURVIVAL + "x + marker + strata(arm)")
    new = {"x": [0.5], "marker": [-1.0], "arm": [1]}
    same(*(fit.summary_frame() for fit in fits))
    same(*(fit.survfit(new, variance="robust").at(TIMES)[["survival", "std_err"]] for fit in fits))
    same(*(sf.cox_zph(fit, "identity", robust=True).table for fit in fits))
    same(*(fit.residuals("martingale", collapse="id") for fit in fits))
    same(*(fit.residuals("dfbeta", collapse="id") for fit in fits))


@pytest.mark.parametrize(
    ("terms", "options"),
    [("tvc(x, breaks = 1.5)", {}), ("tt(x)", {"tt": lambda x, t: x * t}), ("x", {"firth": True})],
)
def test_other_cox_fits_are_those_of_the_pieces(both, terms, options):
    same(*(fit.summary_frame() for fit in both(sf.coxph, SURVIVAL + terms, **options)))


def test_a_discrete_fit_is_that_of_the_pieces(both):
    fits = both(sf.discretereg, SURVIVAL + "x + arm")
    same(*(fit.summary_frame() for fit in fits))
    curves = (fit.survfit({"x": [0.5], "arm": [1]}) for fit in fits)
    same(*(c.at(TIMES)[["survival", "std_err"]] for c in curves))


def test_a_saved_result_keeps_its_weights(both):
    curves = both(sf.cuminc, "Surv(start, stop, cause) ~ arm")[0]
    same(pickle.loads(pickle.dumps(curves)).time_lost(2)["std_err"], curves.time_lost(2)["std_err"])
    curves = both(sf.survfit, SURVIVAL + "arm")[0]
    same(pickle.loads(pickle.dumps(curves)).rmst(2)["std_err"], curves.rmst(2)["std_err"])
    fit = both(sf.coxph, SURVIVAL + "x")[0]
    same(pickle.loads(pickle.dumps(fit)).influence(), fit.influence())


@pytest.mark.parametrize("function", [sf.survfit, sf.coxph])
def test_a_survey_weighs_the_model_of_censoring_and_sets_the_variance(function):
    rows = visits().eval("sampled = 1 + site % 3").eval("region = site % 4")
    design = {"psu": "site", "strata": "region"}
    weights = sf.Censoring("switched ~ marker + x") * sf.Survey("sampled", **design)
    ours = function(SURVIVAL + "arm", rows, id="id", weights=weights)
    pieces = written_out(rows, base="sampled")
    theirs = function(SURVIVAL + "arm", pieces, id="id", weights=sf.Survey("w", **design))
    if function is sf.coxph:
        ours, theirs = (fit.survfit({"arm": [0, 1]}) for fit in (ours, theirs))
    same(*(c.at(TIMES)[["survival", "std_err", "lower"]] for c in (ours, theirs)))


def test_replicate_weights_multiply_the_censoring_weights():
    rows = visits().assign(sampled=1.0)
    pieces = written_out(rows)
    names = [f"r{k}" for k in range(10)]
    for k, name in enumerate(names):
        rows[name] = 1.0 * (rows["site"] % 10 != k)
        pieces[name] = pieces["w"] * (pieces["site"] % 10 != k)
    design = {"replicates": names, "scale": 0.9}
    weights = sf.Survey("sampled", **design) * sf.Censoring("switched ~ marker + x")
    ours = sf.survfit(SURVIVAL + "arm", rows, id="id", weights=weights)
    theirs = sf.survfit(SURVIVAL + "arm", pieces, id="id", weights=sf.Survey("w", **design))
    same(*(c.at(TIMES)["std_err"] for c in (ours, theirs)))


def test_a_marginal_structural_model_multiplies_the_weights():
    rows = visits().eval("treated = marker + (id % 5 - 2) > 0")
    treatment = sf.Propensity("treated ~ marker", varying=True)
    alone = sf.coxph(SURVIVAL + "treated", rows, id="id", weights=treatment)
    pieces = written_out(rows)
    pieces["w"] *= alone.model.frame.weights[pieces["row"]]
    weights = treatment * sf.Censoring("switched ~ marker + x")
    ours = sf.coxph(SURVIVAL + "treated", rows, id="id", weights=weights)
    theirs = sf.coxph(SURVIVAL + "treated", pieces, cluster="id", weights="w")
    same(ours.summary_frame(), theirs.summary_frame())


@pytest.mark.parametrize("method", ["pseudo", "ipcw"])
def test_a_restricted_mean_for_each_arm_is_the_area_under_its_weighted_curve(both, method):
    curves = both(sf.survfit, SURVIVAL + "arm")[0]
    request = both(sf.coxph, SURVIVAL + "arm")[0].model.request
    rows = visits(digits=None if request.weighting.stabilize else 1)
    options = {"id": "id", "weights": request.weighting, "tau": 2.0, "cengroup": "arm"}
    fit = sf.rmstreg(SURVIVAL + "0 + factor(arm)", rows, method=method, **options)
    same(np.column_stack([fit.params, fit.bse]), curves.rmst(2.0)[["rmst", "std_err"]])


@pytest.mark.parametrize("method", ["pseudo", "ipcw"])
def test_weights_without_covariates_change_no_regression_of_the_mean(method):
    veteran = sf.datasets.load("veteran")
    formula = "Surv(time, status) ~ karno + age"
    ours = sf.rmstreg(formula, veteran, tau=200, method=method, weights=sf.Censoring("~ 1"))
    same(ours.summary_frame(), sf.rmstreg(formula, veteran, tau=200, method=method).summary_frame())


def test_small_batches_of_pieces_change_nothing(both, monkeypatch):
    monkeypatch.setattr("survform.risksets.varying._BATCH", 40)
    curves = both(sf.survfit, SURVIVAL + "arm", "site")
    same(*(c.at(TIMES)[["survival", "std_err"]] for c in curves))
