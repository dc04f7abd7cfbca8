"""Fine-Gray and multi-state Cox fits against brute force and special cases."""

import pickle

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.simulations import multistate as simulations
from tests.support import FEW_CLUSTERS, close, messy_sample, numerical_jacobian

RESPONSE = "Surv(tstart, tstop, state)"
NEW = pd.DataFrame({"x": [0.5, -1], "z": [1, 0], "s": [0, 1]})


@pytest.fixture
def causes():
    data = messy_sample(90)
    return data.assign(cause=data["d"] * (1 + (data["c"] % 3 == 0)), id=data.index)


@pytest.fixture
def rows(mgus2):
    events = "Surv(ptime, pstat)", "Surv(futime, death)"
    return sf.illness_death(*events, mgus2, id="id", states=("pcm", "death"), same_time=0.1)


@FEW_CLUSTERS
def test_sandwich_and_prediction_errors_are_derivatives_by_cluster_weights():
    # Exact derivatives differ by terms of order 1 / (number at risk), so follow-up is cut short.
    data = simulations.competing(np.random.default_rng(1), 3000)
    data = data.assign(c=data.index % 8, s=data.index % 3 % 2, k=data["k"] * (data["t"] < 1.5))

    def fit(log):
        weights = np.exp(log)[data["c"]]
        return sf.crr("Surv(t, k) ~ x + z + strata(s) + cluster(c)", data, weights=weights)

    def values(log):
        result = fit(log)
        return np.append(result.params, result.predict(NEW, "cif", times=[0.4, 1.2]))

    result = fit(np.zeros(8))
    errors = np.append(result.bse, result.get_prediction(NEW, "cif", [0.4, 1.2])["std_err"])
    close(errors, np.linalg.norm(numerical_jacobian(values, np.zeros(8)), axis=0), rtol=1e-4)


def test_fine_gray_with_one_cause_is_cox(causes):
    formula = "Surv(stop, d) ~ x + z + strata(s) + offset(w / 3)"
    options = {"weights": "w", "cluster": "c"}
    fit = sf.crr(formula, causes, **options)
    cox = sf.coxph(formula, causes, ties="breslow", **options)
    close(fit.params, cox.params)
    close(fit.cov_params(), cox.cov_params())
    close(fit.score_test("x = 0.2").statistic, cox.score_test("x = 0.2").statistic)
    close(fit.predict(kind="cif", times=[2, 9]), 1 - cox.predict(kind="survival", times=[2, 9]))
    for kind in ("martingale", "score", "dfbeta"):
        close(fit.residuals(kind), cox.residuals(kind))


def test_fine_gray_without_censoring_keeps_other_causes_at_risk(causes):
    data = causes.query("cause > 0")
    fit = sf.crr("Surv(stop, cause) ~ x + z", data, cause=2)
    formula = "Surv(ifelse(cause == 1, 1000, stop), cause == 2) ~ x + z"
    cox = sf.coxph(formula, data, ties="breslow", robust=True)
    close(fit.summary_frame(), cox.summary_frame())


def test_strata_with_their_own_censoring_add_up(causes):
    model = sf.FineGray.from_formula("Surv(stop, cause) ~ x + strata(g)", causes, cengroup="g")
    parts = [sf.FineGray.from_formula("Surv(stop, cause) ~ x", d) for _, d in causes.groupby("g")]
    close(model.loglike([0.3]), sum(part.loglike([0.3]) for part in parts))
    beta = np.array([0.3])
    close(model._score_variance(beta), sum(part._score_variance(beta) for part in parts))


def test_whole_weights_are_counts(causes):
    formula = "Surv(stop, cause) ~ x + z"
    fit = sf.crr(formula, causes, weights="k", cengroup="s")
    repeated = sf.crr(formula, causes.loc[causes.index.repeat(causes["k"])], cengroup="s")
    close(fit.summary_frame(), repeated.summary_frame())
    close(fit.get_prediction(NEW, "cif", [3, 8]), repeated.get_prediction(NEW, "cif", [3, 8]))


def test_fine_gray_is_indifferent_to_origins_and_aliased_columns(causes):
    want = sf.crr("Surv(stop, cause) ~ x + z", causes).get_prediction(NEW, "cif", [0, 5, 1e6])
    with pytest.warns(sf.SurvformWarning, match="cannot be estimated"):
        fit = sf.crr("Surv(stop, cause) ~ I(x + 20000) + z + I(2 * z)", causes)
    close(fit.get_prediction(NEW, "cif", [0, 5, 1e6]), want, rtol=1e-6)
    close(want.iloc[[0, 2], 1:], [[0] * 4, [np.nan] * 4])


def test_a_cause_is_the_same_by_name_and_by_number(causes):
    want = sf.crr("Surv(stop, cause) ~ x", causes, cause=2)
    status = pd.Categorical.from_codes(causes["cause"], ["alive", "relapse", "death"])
    for cause in ("death", 2):
        model = sf.FineGray(sf.Surv(causes["stop"], status), causes[["x"]], cause=cause)
        close(model.fit().params, want.params)
    close(sf.crr("Surv(stop, cause) ~ 1", causes, cause=2).update(". ~ x").params, want.params)
    with pytest.raises(sf.OptionError, match="'2', '4'"):
        sf.crr("Surv(stop, 2 * cause) ~ x", causes)
    with pytest.warns(sf.SurvformWarning, match="pseudo-likelihood"):
        want.lr_test()


@pytest.mark.parametrize("ties", ["efron", "breslow", "exact"])
def test_multistate_cox_with_one_cause_is_cox(causes, ties):
    terms = "x + z + strata(s)"
    options = {"ties": ties, "id": "id", "weights": "k", "robust": False}
    fit = sf.coxph(f"Surv(start, stop, factor(d)) ~ {terms}", causes, **options)
    cox = sf.coxph(f"Surv(start, stop, d) ~ {terms}", causes, **options)
    close(fit.summary_frame(), cox.summary_frame())
    at, want = fit.survfit(NEW).at([3, 9]).query("state == '(s0)'"), cox.survfit(NEW).at([3, 9])
    close(at[["probability", "std_err"]], want[["survival", "std_err"]])
    area = fit.survfit(NEW).rmst(9).query("state == '(s0)'")
    close(area[["rmst", "std_err"]], cox.survfit(NEW).rmst(9)[["rmst", "std_err"]])


def test_a_transition_is_a_whole_cox_fit(rows):
    fit = sf.coxph(f"{RESPONSE} ~ age + sex", rows, id="id", ties="efron")
    part, ill = fit.transition("pcm", "death"), rows.query("tstart > 0")
    cox = sf.coxph("Surv(tstart, tstop, state == 'death') ~ age + sex", ill, cluster="id")
    close(part.summary_frame(), cox.summary_frame())
    close(part.update(". ~ . + mspike").params, cox.update(". ~ . + mspike").params)
    close(part.predict(ill, "expected"), cox.predict(ill, "expected"))
    close(fit.residuals()["pcm->death"].dropna(), cox.residuals())
    close(fit.wald_test("pcm->death:age = 0").statistic, cox.tvalues["age"] ** 2)
    with pytest.raises(sf.OptionError, match="transitions are"):
        fit.transition("death", "pcm")


def test_a_row_with_a_missing_covariate_still_moves_its_subject_on(rows):
    want = sf.coxph(f"{RESPONSE} ~ age", rows, id="id")
    rows["age"] = rows["age"].where((rows["state"] != "pcm") | (rows["id"] % 2 == 0))
    fit = sf.coxph(f"{RESPONSE} ~ age", rows, id="id")
    assert fit.n_dropped > 0
    close(fit.params["pcm->death:age"], want.params["pcm->death:age"])


def test_nested_fits_are_compared_by_the_likelihood_ratio_of_all_transitions(rows):
    small, big = (
        sf.coxph(f"{RESPONSE} ~ {t}", rows, id="id", robust=False) for t in ("age", "age + sex")
    )
    want = [2 * (big.llf - small.llf), 3]
    close(sf.anova(small, big).iloc[1][["statistic", "df"]], want)
    close(big.drop1().loc["sex", ["statistic", "df"]], want)
    close(sf.anova(big).loc["sex", ["statistic", "df"]], want)


def test_warnings_name_the_transition(rows):
    with pytest.warns(sf.SurvformWarning, match=r"\(s0\)->\w+: 'tstart' cannot be estimated"):
        fit = sf.coxph(f"{RESPONSE} ~ tstart", rows, id="id")
    assert fit.params.isna().tolist() == [True, True, False]


def test_predicted_probabilities_sum_to_one_and_agree_with_the_curves(rows):
    """From a state with one way out, the chance of staying is that transition's survival."""
    fit, new = sf.coxph(f"{RESPONSE} ~ age", rows, id="id"), pd.DataFrame({"age": [50, 95, np.nan]})
    curves = fit.survfit(new[:2])
    totals = curves.to_frame().groupby(["group", "time"])["probability"].sum()
    close(totals, np.ones(len(totals)), rtol=1e-14)
    table = fit.get_prediction(new, "probability", [60, 200], state="pcm")
    close(table[:4], curves.at([60, 200]).query("state == 'pcm'").iloc[:, 2:])
    assert table["estimate"][4:].isna().all()
    alive = fit.predict(new, "probability", [100], state="pcm", istate="pcm", start_time=60.5)
    part = sf.coxph(f"{RESPONSE} ~ age", rows, id="id", robust=False).transition("pcm", "death")
    survival = part.survfit(new[:1]).at([60.5, 100])["survival"]
    close(alive.iloc[0], survival[1] / survival[0])


@pytest.mark.parametrize(
    ("verb", "kind", "options"), [("crr", "cif", {}), ("coxph", "probability", {"state": 1})]
)
def test_saved_and_pickled_fits_are_the_same(causes, verb, kind, options, tmp_path):
    fit = getattr(sf, verb)("Surv(stop, factor(cause)) ~ x + strata(s)", causes)
    fit.save(tmp_path / "fit", rows=False)
    for copy in (sf.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert str(copy) == str(fit)
        close(copy.predict(NEW, kind, [4], **options), fit.predict(NEW, kind, [4], **options))
        close(
            copy.wald_test("x = 1" if verb == "crr" else None).statistic,
            fit.wald_test("x = 1" if verb == "crr" else None).statistic,
        )
        curves = pickle.loads(pickle.dumps(fit.survfit(NEW)))
        pd.testing.assert_frame_equal(curves.at(4), fit.survfit(NEW).at(4))
    close(copy.update(". ~ . + I(x^2)").params, fit.update(". ~ . + I(x^2)").params)
