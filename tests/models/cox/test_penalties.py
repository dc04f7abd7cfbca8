"""Firth's penalty, frailties, splines and the elastic net, against their definitions."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import survform as sf
from tests.support import FEW_CLUSTERS, close, messy_sample, numerical_jacobian

DATA = messy_sample(70).assign(early=lambda t: 1.0 * (t.stop < 4))
FULL = "Surv(start, stop, d) ~ x + z + strata(s)"


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_firth_maximises_its_objective_under_separation(ties):
    formula = "Surv(start, stop, d) ~ x + early + strata(s)"
    with pytest.warns(sf.ConvergenceWarning, match="firth=True"):
        sf.coxph(formula, DATA, ties=ties, weights="k")
    fit = sf.coxph(formula, DATA, ties=ties, weights="k", firth=True)

    def objective(beta):
        return fit.model.loglike(beta) + np.linalg.slogdet(fit.model.information(beta))[1] / 2

    def profile(early):
        return -optimize.minimize_scalar(lambda x: -objective([x, early]), (0, 1)).fun

    assert fit.converged
    close(numerical_jacobian(objective, fit.params), [0, 0], atol=1e-6)
    close([fit.llf, fit.penalized_llf], [fit.model.loglike(fit.params), objective(fit.params)])
    close(fit.cov_params(), np.linalg.inv(fit.model.information(fit.params)))
    close(fit.drop1().loc["early", "statistic"], 2 * (fit.penalized_llf - profile(0)), 1e-6)
    for limit in fit.conf_int(method="profile").loc["early"]:
        close(2 * (fit.penalized_llf - profile(limit)), 3.841458821, 1e-6)  # chi-square's 95% point


@pytest.mark.parametrize("n_early", range(5, 16))
def test_firth_comes_back_from_a_first_step_that_leaves_no_information(n_early):
    """A rare separating level sends Newton's first step out to about 400 / n_early."""
    rng = np.random.default_rng(n_early)
    data = pd.DataFrame({"t": np.arange(1, 401), "x": rng.normal(size=400)})
    fit = sf.coxph("Surv(t) ~ x + early", data.assign(early=data.t <= n_early), firth=True)

    def objective(beta):
        return fit.model.loglike(beta) + np.linalg.slogdet(fit.model.information(beta))[1] / 2

    assert fit.converged
    close(numerical_jacobian(objective, fit.params), [0, 0], atol=1e-5)


def test_firth_leaves_out_aliased_columns():
    with pytest.warns(sf.SurvformWarning, match="cannot be estimated"):
        fit = sf.coxph(FULL + " + I(2 * x)", DATA, firth=True)
    close(fit.params.iloc[:2], sf.coxph(FULL, DATA, firth=True).params)


def test_gaussian_frailty_is_a_ridge_on_indicators():
    data = DATA.assign(c=DATA.c % 6)
    indicators = ", ".join(f"c == {k}" for k in range(6))
    fit = sf.coxph(FULL + " + frailty(c, 'gaussian', theta = 0.5)", data, weights="k")
    want = sf.coxph(FULL + f" + ridge({indicators}, theta = 2, scale = FALSE)", data, weights="k")
    close([*fit.params, *fit.frailties], want.params)
    close(fit.bse, want.bse.iloc[:2])
    close(fit.residuals(), want.residuals())
    close(fit.predict(kind="survival", times=4), want.predict(kind="survival", times=4))
    close(fit.lr_test("x = 0").statistic, want.lr_test("x = 0").statistic)
    close(fit.conf_int(method="profile"), want.conf_int(method="profile").iloc[:2])
    diagonal = np.diag(want.model.information(want.params))[2:]
    profile = fit._under_its_penalty.model._frailty_effects
    profile(fit.params.to_numpy())
    close(profile._diagonal(), diagonal)


def test_frailty_weights_are_counts():
    formula = "Surv(stop, d) ~ x + frailty(c)"
    weighted = sf.coxph(formula, DATA, ties="breslow", weights="k")
    repeated = sf.coxph(formula, DATA.loc[DATA.index.repeat(DATA.k)], ties="breslow")
    assert weighted.frailty_variance > 0.01
    close(weighted.frailty_variance, repeated.frailty_variance, 1e-5)
    close(weighted.summary_frame(), repeated.summary_frame(), 1e-5)


@pytest.mark.parametrize("distribution", ["gamma", "gaussian"])
def test_identical_groups_have_no_frailty(distribution):
    data = pd.concat([DATA.assign(c=k) for k in range(3)])
    fit = sf.coxph(FULL + f" + frailty(c, '{distribution}')", data)
    assert fit.frailty_variance == 0 and fit.frailty_test().pvalue == 1
    close(fit.summary_frame(), sf.coxph(FULL, data).summary_frame())


def test_degrees_of_freedom_are_those_asked_for(lung):
    terms = "pspline(age, df = 3) + pspline(wt.loss) + ridge(ph.karno, pat.karno, df = 1.2)"
    fit = sf.coxph(f"Surv(time, status) ~ {terms} + sex", lung)
    close(fit.effective_df.iloc[:3], [3, 4, 1.2], 1e-4)
    close(fit.wald_test_terms()["df"], [3, 4, 1.2, 1], 1e-4)
    close(fit.aic, 2 * fit.effective_df.sum() - 2 * fit.llf)
    line = fit.predict(lung.iloc[[1] * 3].assign(age=[90, 100, 110]))
    close(np.diff(line, 2), 0, atol=1e-12)
    assert sf.cox_zph(fit).table["df"].tolist() == [1, 1, 2, 1, 5]


def test_a_stiff_spline_is_a_line_and_aic_chooses_the_best(veteran):
    left = "Surv(time, status) ~ trt + "
    line = sf.coxph(left + "karno", veteran)
    close(sf.coxph(left + "pspline(karno, theta = 0.9999999)", veteran).llf, line.llf, 1e-7)
    fits = [
        sf.coxph(left + f"pspline(karno, df = {df}, nterm = 15)", veteran) for df in (0, 1.5, 3, 6)
    ]
    assert fits[0].aic < min(fit.aic for fit in fits[1:]) + 0.01
    close(sf.anova(line, fits[2])["df"].iloc[1], 2, 0.01)
    close(sf.anova(fits[2])["df"].iloc[-1], 3, 0.01)


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        ("frailty(c)", {"firth": True}, "firth=True cannot"),
        ("frailty(c)", {"ties": "exact"}, "not available"),
        ("frailty(c) + cluster(g)", {}, "within one cluster"),
        ("frailty(c, 't')", {}, "gamma or gaussian"),
        ("frailty(c, theta = -1)", {}, "variance"),
        ("ridge(w, k, df = 2)", {}, "between 0 and 2"),
        ("pspline(k)", {}, "cannot have 4 degrees"),
        ("pspline(w, theta = 2)", {}, "between 0 and 1"),
    ],
)
@FEW_CLUSTERS
def test_a_penalty_that_cannot_be_fitted_is_refused(term, options, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.coxph(f"{FULL} + {term}", DATA, **options)


@pytest.mark.parametrize("mix", [1, 0.3, 0])
def test_elastic_net_is_optimal_with_more_columns_than_rows(mix):
    x = np.random.default_rng(0).normal(size=(70, 120))
    x[:, 0], x[:, 1], x[:, 2] = DATA.x, DATA.x, 7.0
    model = sf.CoxPH(sf.Surv(DATA.start, DATA.stop, DATA.d), x, strata=DATA.s, weights=DATA.w)
    fit = model.fit_regularized(0.05, mix)
    beta = fit.params.to_numpy()
    # The conditions of Karush, Kuhn and Tucker
    slack = model.score(beta) / DATA.w.sum() - 0.05 * (1 - mix) * beta
    close(slack[beta != 0], 0.05 * mix * np.sign(beta[beta != 0]), atol=1e-8)
    assert fit.converged and (np.abs(slack[beta == 0]) <= 0.05 * mix + 1e-8).all()


@pytest.mark.parametrize("member", ["bse", "conf_int", "wald_test", "get_prediction"])
def test_an_elastic_net_refuses_what_needs_standard_errors(member):
    fit = sf.CoxPH.from_formula(FULL, DATA).fit_regularized(0.05)
    with pytest.raises(sf.OptionError, match="no standard errors"):
        getattr(fit, member)()


def test_an_elastic_net_without_a_penalty_is_the_cox_model():
    model = sf.CoxPH.from_formula(FULL, DATA)
    close(model.fit_regularized(0).params, model.fit().params)


@pytest.mark.parametrize("options", [{"alpha": 9, "keep": "z"}, {"alpha": [9, 0]}])
def test_a_heavy_penalty_leaves_the_fit_of_the_unpenalised_term(options):
    alone = sf.coxph("Surv(start, stop, d) ~ z + strata(s)", DATA).params["z"]
    close(sf.CoxPH.from_formula(FULL, DATA).fit_regularized(**options).params, [0, alone])


def test_a_standardised_penalty_does_not_depend_on_units():
    fit = sf.CoxPH.from_formula(FULL, DATA).fit_regularized(0.03, 0.5, standardize=True)
    close(fit.update(data=DATA.assign(x=DATA.x * 100)).params * [100, 1], fit.params)


def test_an_elastic_net_with_an_infinite_estimate_warns():
    with pytest.warns(sf.ConvergenceWarning):
        sf.CoxPH.from_formula(FULL + " + early", DATA).fit_regularized(0)


@pytest.mark.parametrize("ties", ["efron", "exact"])
def test_the_cross_validated_deviance_is_verweij_and_van_houwelingens(ties):
    model = sf.CoxPH.from_formula(FULL, DATA, ties=ties)
    path, total = model.regularization_path([0.01, 0.1], folds="g"), 0.0
    for fold in "abc":
        training = sf.CoxPH.from_formula(FULL, DATA[DATA.g != fold], ties=ties)
        beta = training.fit_regularized(0.01).params
        total += model.loglike(beta) - training.loglike(beta)
    close(path.table["cv_deviance"].iloc[1], -2 * total / DATA.d.sum())
    close(path.best().params, model.fit_regularized(path.alpha_min).params)


def test_the_path_starts_where_the_first_coefficient_enters():
    model = sf.CoxPH.from_formula(FULL, DATA)
    table = model.regularization_path(4, folds=3).table
    assert table["n_nonzero"].iloc[0] == 0
    assert model.fit_regularized(0.999 * table["alpha"].iloc[0]).df_model == 1
