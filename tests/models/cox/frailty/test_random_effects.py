"""Random effects: against R's coxme, and against Laplace's approximation by brute force."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import survform as sf
from tests.support import close, frozen, messy_sample

R = frozen("mixed")
TRIAL = pd.DataFrame(R["trial"])
Y = "Surv(stop, d) ~ x + trt + "
CASES = {
    "shared": (Y + "(1 | site)", {}),
    "nested": (Y + "(1 | site/ward)", {}),
    "crossed": (Y + "(1 | site) + (1 | rater)", {}),
    "correlated": (Y + "(1 + trt | site)", {}),
    "independent": (Y + "(1 | site) + (trt | site)", {}),
    "late": ("Surv(start, stop, d) ~ x + trt + strata(s) + (1 | site)", {}),
    "weighted": (Y + "offset(x / 2) + (1 | site)", {"weights": "k", "ties": "breslow"}),
    "fixed": (Y + "(1 | site)", {"vfixed": 0.5}),
}


@cache
def fitted(name):
    return sf.coxme(CASES[name][0], TRIAL, **CASES[name][1])


def variances(fit):
    return np.concatenate([(root**2).sum(axis=1) for root in fit._random_part.roots])


@pytest.mark.parametrize("name", CASES)
def test_estimates_variances_and_effects_are_those_of_coxme(name):
    fit, want = fitted(name), R[name]
    assert fit.converged
    close(fit.params, want["params"], 2e-4)
    close(fit.bse, want["bse"], 5e-4)
    close([fit.llf, fit.llnull], [want["llf"], want["null"]], 0, 1e-5)
    theirs = np.hstack(list(want["variances"].values()))
    if name == "correlated":  # R's matrix has the correlation off its diagonal
        close(fit.correlations["correlation"], theirs[1], 0, 2e-3)
        theirs = theirs[[0, 3]]
    close(np.sort(variances(fit)), np.sort(theirs), 2e-3)
    effects = np.hstack(list(want["effects"].values()))
    close(np.sort(fit.random_effects["estimate"]), np.sort(effects), 0, 1e-3)


def test_coxph_takes_the_same_terms():
    close(sf.coxph(CASES["independent"][0], TRIAL).llf, R["independent"]["llf"], 0, 1e-5)
    either = sf.coxph("Surv(stop, d) ~ (s == 1 | trt == 1)", TRIAL)
    close(either.params, sf.coxph("Surv(stop, d) ~ I(s + trt > 0)", TRIAL).params)


def test_the_fit_is_laplaces_approximation_by_brute_force():
    """A plain Cox model with a column for each effect gives the dense score and information."""
    data = messy_sample(90).assign(c=lambda d: d["c"] % 8)
    z = np.hstack([np.eye(3)[pd.factorize(data["g"], sort=True)[0]], np.eye(8)[data["c"]]])
    left, fixed = "Surv(start, stop, d) ~ x + strata(s) + ", {"g": 0.3, "c": 0.7}
    dense = sf.CoxPH.from_formula(left + "Z", data, weights="k", context={"Z": z})
    penalty = np.diag([0] + [1 / 0.3] * 3 + [1 / 0.7] * 8)
    mode = optimize.root(lambda b: dense.score(b) - penalty @ b, np.zeros(12), tol=1e-12).x
    curvature = dense.information(mode) + penalty
    logdet = np.linalg.slogdet(np.linalg.solve(penalty[1:, 1:], curvature[1:, 1:]))[1]
    fit = sf.coxme(left + "(1 | g) + (1 | c)", data, weights="k", vfixed=fixed)
    close(fit.llf, dense.loglike(mode) - mode @ penalty @ mode / 2 - logdet / 2, 1e-9)
    close([*fit.params, *fit.random_effects["estimate"]], mode, 1e-6, 1e-7)
    std_err = np.sqrt(np.diag(np.linalg.inv(curvature)))
    close([*fit.bse, *fit.random_effects["std_err"]], std_err, 1e-6)
    close(fit.predict(kind="lp", reference="zero"), np.column_stack([data["x"], z]) @ mode, 0, 1e-6)


@pytest.mark.parametrize("name", ["nested", "crossed", "correlated", "late"])
def test_the_sparse_determinant_is_near_the_exact_one(name):
    fit, exact = fitted(name).update(sparse=True), fitted(name)
    assert "sparse" in str(fit)
    close(fit.llf, exact.llf, 0, 0.02)
    close(variances(fit), variances(exact), 0.01)
    close(fit.random_effects["std_err"], exact.random_effects["std_err"], 0.01)


def test_one_slope_to_a_stratum_needs_no_approximation():
    exact = sf.coxme(Y + "strata(site) + (0 + x | site)", TRIAL, vfixed=0.3)
    fit = exact.update(sparse=True)
    close([fit.llf, *fit.random_effects["std_err"]], [exact.llf, *exact.random_effects["std_err"]])


def test_many_small_strata_get_the_exact_determinant_or_a_warning(monkeypatch):
    data = pd.concat([TRIAL] * 4, ignore_index=True).assign(g=lambda d: d.index % 1200 // 2)
    formula = "Surv(stop, d) ~ x + strata(g %/% 2 %% 501) + (1 | g)"
    monkeypatch.setattr("survform.models.cox.frailty.curvature._PERIOD_CELLS", 1)
    assert sf.coxme(formula, data, vfixed=0.3)._random_part.exact
    with pytest.warns(sf.SurvformWarning, match="approximation is rough"):
        sf.coxme(formula, data, vfixed=0.3, sparse=True)


def test_the_origin_and_unit_of_a_slope_do_not_matter():
    moved = fitted("correlated").update(data=TRIAL.assign(trt=1000 * TRIAL["trt"] + 5e4))
    close(moved.llf, R["correlated"]["llf"], 0, 1e-5)
    close(variances(moved)[1] * 1e6, variances(fitted("correlated"))[1], 1e-3)


def test_profile_intervals_end_where_the_likelihood_has_fallen():
    fit = fitted("crossed")
    for row in fit.variance_table(0.1).itertuples():
        for limit in (row.lower, row.upper):
            fall = 2 * (fit.llf - fit.update(vfixed={row.group: limit}).llf)
            close(fall, stats.chi2.ppf(0.9, 1), 5e-3)
    assert fitted("fixed").variances[["lower", "upper"]].isna().all(axis=None)


def tail(big, small, df):
    """The chi-square p-value on `df` degrees of freedom, from coxme's log likelihoods."""
    return stats.chi2.sf(2 * (R[big]["llf"] - R[small]["llf"]), df)


def pvalue(*fits):
    return sf.anova(*fits)["pvalue"].iloc[-1]


def test_a_lone_variance_has_half_the_chi_square_pvalue():
    """Self and Liang (1987)."""
    plain, shared = sf.coxph(Y + "1", TRIAL), fitted("shared")
    close(pvalue(plain, shared), stats.chi2.sf(2 * (R["shared"]["llf"] - plain.llf), 1) / 2, 1e-4)
    close(pvalue(shared, fitted("nested")), tail("nested", "shared", 1) / 2, 1e-4)


def test_a_correlated_slope_is_tested_by_a_mixture_of_chi_squares():
    """Stram and Lee (1994): an equal mixture on 1 and 2 degrees of freedom."""
    correlated = fitted("correlated")
    want = tail("correlated", "shared", [1, 2]).mean()
    close(pvalue(correlated, fitted("shared")), want, 1e-4)
    close(correlated.variance_tests()["pvalue"][1], want, 1e-4)


@pytest.mark.parametrize(
    ("small", "big", "rtol"), [("independent", "correlated", 1e-3), ("fixed", "shared", 1e-4)]
)
def test_a_zero_correlation_or_a_positive_variance_has_a_plain_chi_square(small, big, rtol):
    close(pvalue(fitted(small), fitted(big)), tail(big, small, 1), rtol)


def test_every_test_of_a_coefficient_has_a_plain_chi_square():
    fit = fitted("shared")
    want = tail("shared", "smaller", 1)
    close(fit.lr_test(terms="trt").pvalue, want, 1e-4)
    close(fit.drop1()["pvalue"]["trt"], want, 1e-4)
    close(pvalue(fit), want, 1e-4)
    close(pvalue(fit.update(". ~ . - trt"), fit), want, 1e-4)


def test_removing_the_random_effect_leaves_the_cox_model():
    close(fitted("shared").update(". ~ . - (1 | site)").llf, sf.coxph(Y + "1", TRIAL).llf)


def test_random_effects_are_compared_only_if_nested_and_by_the_likelihood_ratio():
    with pytest.raises(sf.FormulaError, match="not nested"):
        sf.anova(fitted("crossed"), fitted("correlated"))
    with pytest.raises(sf.FormulaError, match="likelihood ratio"):
        sf.anova(sf.coxph(Y + "1", TRIAL), fitted("shared"), test="wald")


def test_a_variance_of_zero_is_reported_as_such():
    lung = sf.datasets.load("lung").dropna(subset="inst")
    fit, plain = (
        sf.coxme("Surv(time, status) ~ (1 | inst)", lung),
        sf.coxph("Surv(time, status) ~ 1", lung),
    )
    row = fit.variances.iloc[0]
    assert row["variance"] == row["lower"] == 0 < row["upper"]
    assert fit.converged and "estimated as zero" in str(fit)
    assert fit.variance_tests()["pvalue"][0] == sf.anova(plain, fit)["pvalue"].iloc[1] == 1
    assert not fit.random_effects["estimate"].any()
    close(
        fit.survfit().at(300)[["survival", "std_err"]],
        plain.survfit().at(300)[["survival", "std_err"]],
    )


def test_influence_is_the_derivative_by_the_log_weight():
    fit, row = fitted("fixed"), TRIAL.index == 7
    with pytest.warns(sf.SurvformWarning, match="weights count rows"):
        up, down = (fit.update(weights=np.exp(h * row)).params for h in (1e-3, -1e-3))
    close(fit.influence().iloc[7], (up - down) / 2e-3, 1e-3)
    close(fit.residuals("dfbeta"), fit.influence())


def test_predictions_agree_with_a_gaussian_frailty():
    fit = fitted("fixed")
    frail = sf.coxph(Y + "frailty(site, 'gaussian', theta = 0.5, sparse = FALSE)", TRIAL)
    close(fit.residuals(), frail.residuals(), 1e-5, 1e-7)
    close(sf.cox_zph(fit).table, sf.cox_zph(frail).table, 1e-5)
    columns = ["survival", "std_err"]
    ours, theirs = (f.survfit(TRIAL[:2]).at([3, 9])[columns] for f in (fit, frail))
    close(ours["survival"], theirs["survival"], 1e-6)
    close(ours["std_err"], theirs["std_err"], 0.03)


def test_new_rows_can_have_their_groups_effects():
    fit, options = fitted("correlated"), {"kind": "survival", "times": [4]}
    close(fit.predict(TRIAL, **options, random=True), fit.predict(**options))
    close(fit.predict(TRIAL, **options), fit.predict(**options, random=False))
    new = TRIAL[:2].assign(site=[99, np.nan])
    close(fit.predict(new, random=True), [fit.predict(new).iloc[0], np.nan])
    with pytest.raises(sf.OptionError, match="no confidence interval"):
        fit.get_prediction(new, random=True)
    with pytest.raises(sf.OptionError, match="not a column that the model uses"):
        fit.adjusted_curves("site")


def test_the_bootstrap_draws_whole_sites_and_keeps_their_copies_apart():
    def sizes(fit):
        return pd.Series([*fit._random_part.sizes, *fit.update()._random_part.sizes])

    fit = fitted("nested").update(vfixed={"site": 0.3, "site:ward": 0.2})
    assert (sf.bootstrap(fit, sizes, 3, seed=0).replicates == [16, 48, 16, 48]).all(axis=None)
    with pytest.raises(sf.DataError, match="no independent units"):
        sf.bootstrap(fitted("crossed"), n_boot=2)


@pytest.mark.filterwarnings("ignore:The file holds sums")
@pytest.mark.parametrize("options", [{}, {"times": [3, 9]}])
def test_a_saved_fit_prints_and_predicts_the_same(options, tmp_path):
    fit = fitted("shared")
    fit.save(tmp_path / "fit", rows=False, **options)
    back = sf.load(tmp_path / "fit")
    assert str(back) == str(fit) and back.variances.equals(fit.variances)
    close(*(f.get_prediction(TRIAL[:2], "survival", times=[9]) for f in (back, fit)))
    with pytest.raises(sf.StorageError, match="rows"):
        back.plot_random_effects()


def test_a_pickled_fit_keeps_the_standard_errors_of_its_effects():
    fit = fitted("shared")
    close(pickle.loads(pickle.dumps(fit)).random_effects["std_err"], fit.random_effects["std_err"])


def test_an_infinite_coefficient_warns_and_leaves_the_variance():
    data = TRIAL.assign(never=(TRIAL.index % 9 == 0) & (TRIAL["d"] == 0))
    with pytest.warns(sf.ConvergenceWarning, match="never.* may be infinite"):
        fit = sf.coxme(Y + "never + (1 | site)", data)
    close(variances(fit), variances(sf.coxme(Y + "(1 | site)", data, subset="!never")), 1e-3)


def test_the_plot_orders_the_groups():
    panels = fitted("correlated").plot_random_effects()
    slopes = fitted("correlated").random_effects.query("term == 'trt'").sort_values("estimate")
    assert [text.get_text() for text in panels[1].get_yticklabels()] == [
        *slopes["level"].astype(str)
    ]


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("1", {}, "no random effect"),
        ("(1 | site)", {"subset": "site == 1"}, "only one group"),
        ("strata(site) + (1 | site)", {}, "absorb"),
        ("(1 | site) + (1 + trt | site)", {}, "told apart"),
        ("(1 + I(0 * x + 2) | site)", {}, "constant"),
        ("(0 | site)", {}, "Nothing varies"),
        ("(x | 1)", {}, "ridge"),
        ("(1 | site + ward)", {}, "a term each"),
        ("(1 + x || site)", {}, "independent"),
        ("x:(1 | site)", {}, "interaction"),
        ("frailty(ward) + (1 | site)", {}, "does not support frailty"),
        ("(1 | site)", {"ties": "exact"}, "ties"),
        ("(1 + x | site)", {"vfixed": 1.0}, "one coefficient"),
        ("(1 | site)", {"vfixed": {"ward": 1}}, "vfixed"),
    ],
)
def test_random_effects_that_cannot_be_fitted_are_refused(right, options, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.coxme(Y + right, TRIAL, **options)


@pytest.mark.parametrize("options", [{"cluster": "site"}, {"robust": True}, {"firth": True}])
def test_coxph_refuses_what_random_effects_cannot_have(options):
    with pytest.raises(sf.OptionError, match="andom effects"):
        sf.coxph(Y + "(1 | site)", TRIAL, **options)
