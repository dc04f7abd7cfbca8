"""Transformation models against R's discrete-time fits, brute force and special cases."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import survform as sf
from survform.models.interval import curvature
from tests.support import FEW_CLUSTERS, HINDSIGHT, close, frozen, numerical_jacobian

Y = "Surv(l, r, type='interval2')"
SURVIVAL = {
    "logistic": lambda z: special.expit(-z),
    "extreme": lambda z: np.exp(-np.exp(z)),
    "normal": lambda z: special.ndtr(-z),
}
errors = pytest.mark.parametrize("error", SURVIVAL)


@errors
def test_common_visits_give_rs_ordinal_regression(veteran, error):
    want, breaks = frozen("interval")["ordinal"][error], np.array([0, 20, 50, 100, 200, np.inf])
    period = np.searchsorted(breaks, veteran["time"])
    data = veteran.assign(l=breaks[period - 1], r=breaks[period], k=1 + veteran["diagtime"] % 3)
    data["celltype"] = data["celltype"].astype(str)
    fit = sf.transreg(f"{Y} ~ I(karno / 10) + celltype", data, error=error, weights="k")
    cov = np.array(want["cov"])
    close(fit.params, want["params"], rtol=1e-5)
    close(fit.llf, want["loglik"], rtol=1e-10)
    close(fit.cov_params(), cov[:4, :4], rtol=1e-4)
    close(fit.transformation()["estimate"], want["levels"], atol=1e-5)
    # The delta method on R's covariance, for a Karnofsky score of 60 in the first cell type.
    z = np.array(want["levels"]) + 6 * want["params"][0]
    gradient = np.c_[np.tile([-6, 0, 0, 0], (4, 1)), np.eye(4)]
    slope = (SURVIVAL[error](z - 1e-5) - SURVIVAL[error](z + 1e-5)) / 2e-5
    spread = slope[:, None] * gradient @ cov @ gradient.T * slope
    new = {"karno": [60], "celltype": ["adeno"]}
    got = fit.get_prediction(new, "survival", times=breaks[1:5])
    close(got["estimate"], SURVIVAL[error](z), atol=1e-5)
    close(got["std_err"], np.sqrt(np.diag(spread)), rtol=1e-3)
    widths = np.array([25, 40, 75, 50])
    area = fit.get_prediction(new, "rmst", times=[200])
    close(area["estimate"], 10 + widths @ SURVIVAL[error](z), rtol=1e-5)
    close(area["std_err"], np.sqrt(widths @ spread @ widths), rtol=1e-3)


def test_late_entry_and_offsets_agree_with_rs_binary_regression(heart):
    data = heart.assign(start=np.ceil(heart["start"] / 60), stop=np.ceil(heart["stop"] / 60))
    formula = "Surv(start, stop, event) ~ age + surgery + offset(year / 10)"
    fit = sf.transreg(formula, data, error="extreme", subset="stop > start")
    want = frozen("interval")["periods"]
    close(fit.params, want["params"], rtol=1e-6)
    close(fit.llf, want["loglik"], rtol=1e-10)


@errors
@pytest.mark.parametrize("entry", [False, True])
def test_a_general_optimiser_finds_the_same_maximum(visits, error, entry):
    data = visits(60, 2, exact=0.2, grid=True).assign(u=lambda d: np.floor(d["u"]) * entry)
    fit = sf.transreg("Surv(l, r, type='interval2', left_trunc=u) ~ x + z", data, error=error)
    low = (data["l"] - (data["l"] == data["r"])).astype(int)
    x, size = data[["x", "z"]].to_numpy(), low.max()
    high = data["r"].clip(upper=size + 1).astype(int)

    def minus_loglik(p):
        g = np.concatenate([[-np.inf], np.cumsum(p[2:]), [np.inf]])
        at = [SURVIVAL[error](g[end] + x @ p[:2]) for end in (low, high, data["u"].astype(int))]
        return -np.log(np.maximum((at[0] - at[1]) / np.maximum(at[2], 1e-300), 1e-300)).sum()

    bounds = [(-2, 2)] * 2 + [(-5, 0)] + [(0, 3)] * (size - 1)
    with np.errstate(all="ignore"):
        start = np.r_[0, 0, -2, np.full(size - 1, 0.2)]
        best = optimize.minimize(
            minus_loglik,
            start,
            method="SLSQP",
            bounds=bounds,
            options={"ftol": 1e-12, "maxiter": 500},
        )
    close(fit.llf, -best.fun, rtol=1e-7)
    close(fit.params, best.x[:2], atol=1e-3)


@errors
@pytest.mark.parametrize("exact", [0, 0.5])
def test_the_profiles_score_and_hessian_are_its_numerical_derivatives(visits, error, exact):
    formula = "Surv(l, r, type='interval2', left_trunc=u) ~ x + z + strata(s)"
    model = sf.TransReg.from_formula(formula, visits(200, exact=exact), error=error, weights="w")
    point = np.array([0.4, -0.2])
    close(model.score(point), numerical_jacobian(model.loglike, point, 1e-4), rtol=1e-5)
    close(model.hessian(point), numerical_jacobian(model.score, point, 1e-4), rtol=1e-4, atol=1e-3)


@errors
@FEW_CLUSTERS
def test_the_sandwich_is_the_infinitesimal_jackknife(visits, error):
    data, new = visits(48, 1, exact=0.3, grid=True), {"x": [0.5, -1.0], "z": [1, 0]}

    def fitted(factors):
        return sf.transreg(
            f"{Y} ~ x + z",
            data,
            error=error,
            weights=data["w"] * factors[data["c"] % 6],
            cluster="c %% 6",
        )

    def estimates(factors):
        fit = fitted(factors)
        return np.r_[
            fit.params,
            fit.predict(new, "survival", times=3)[3],
            fit.predict(new, "rmst", times=5)[5],
        ]

    fit, influence = fitted(np.ones(6)), numerical_jacobian(estimates, np.ones(6), 1e-4)
    curves = fit.survfit(new)
    got = np.r_[fit.bse, curves.at(3)["std_err"], curves.rmst(5)["std_err"]]
    close(got, np.linalg.norm(influence, axis=0), rtol=1e-4)
    close(
        curves.compare("rmst", 5)["std_err"],
        np.linalg.norm(influence[:, 5] - influence[:, 4]),
        rtol=1e-4,
    )
    close(fit.residuals("dfbeta").groupby(data["c"] % 6).sum(), influence[:, :2], atol=1e-5)


@errors
def test_without_covariates_the_model_is_kaplan_meier_with_greenwoods_errors(lung, error):
    want = sf.survfit("Surv(time, status) ~ sex", lung).at([100, 300, 600])
    got = sf.transreg("Surv(time, status) ~ strata(sex)", lung, error=error).survfit()
    close(got.at([100, 300, 600])[["survival", "std_err"]], want[["survival", "std_err"]], 1e-6)


def test_extreme_errors_are_close_to_the_partial_likelihood(lung):
    formula = "Surv(time, status) ~ age + sex + ph.ecog"
    full, partial = sf.transreg(formula, lung, error="extreme"), sf.coxph(formula, lung)
    assert (abs(full.params - partial.params) < 0.1 * partial.bse).all()
    close(full.bse, partial.bse, rtol=0.02)


def test_likelihood_ratios_of_interval_cox_fits_are_those_of_refits(visits):
    """3.841459 is the 95% point of chi-square on one degree of freedom."""
    data = visits(120)
    fit = sf.coxph(f"{Y} ~ x + g", data)
    small, null = fit.update(". ~ . - g"), sf.survfit(f"{Y} ~ 1", data)
    close(sf.anova(fit)["loglik"], [null.llf, small.llf, fit.llf], rtol=1e-10)
    close(sf.anova(small, fit)["statistic"].iloc[1], 2 * (fit.llf - small.llf), rtol=1e-6)
    close(fit.drop1().loc["g", "aic"], small.aic)
    close(fit.hazard_ratios()["hazard_ratio"], np.exp(fit.params))
    end = small.conf_int(method="profile").loc["x", "upper"]
    close(2 * (small.llf - sf.coxph(f"{Y} ~ offset({end} * x)", data).llf), 3.841459, rtol=1e-6)
    close(fit.residuals() @ data["x"], 0, atol=1e-6)
    odds = sf.transreg(f"{Y} ~ x", data)
    close(odds.update(error="extreme").params, small.params)
    close(odds.odds_ratios()["odds_ratio"], np.exp(odds.params))
    with pytest.raises(sf.SurvformError):
        sf.anova(odds, fit)


@errors
def test_counts_give_the_fit_of_repeated_rows_in_any_units(visits, error, monkeypatch):
    data = visits(70, exact=0.3)
    fit = sf.transreg(f"{Y} ~ x + z", data, error=error, weights="k")
    many = data.loc[data.index.repeat(data["k"])]
    monkeypatch.setattr(curvature, "_BAND_WORK", 0)
    y = sf.Surv(many["l"] * 1e6, many["r"] * 1e6, type="interval2")
    other = sf.TransReg(y, np.c_[many["x"] / 1e4, many["z"] + 2020], error=error).fit()
    close(other.params * [1e-4, 1], fit.params, rtol=1e-6)
    close(other.bse * [1e-4, 1], fit.bse, rtol=1e-6)
    close(
        other.survfit({"x1": [0], "x2": [2021]}).to_frame()["std_err"],
        fit.survfit({"x": [0], "z": [1]}).to_frame()["std_err"],
        rtol=1e-5,
    )


def test_predictions_agree_with_the_curves(visits):
    fit = sf.transreg(f"{Y} ~ x + strata(s) + offset(z / 2)", visits(150))
    new = pd.DataFrame({"x": [0.3, np.nan, -1], "s": [1, 0, 0], "z": [1, 0, 0]})
    curves, times = fit.survfit(new), np.linspace(0, 30, 300)
    survival = fit.predict(new, "survival", times=times)
    close(survival, curves.at(times)["survival"])
    assert survival.iloc[1].isna().all() and 0 < survival.iloc[0].isna().sum() < 300
    filled = fit.predict(new, "survival", times=times, mass_at="midpoint")
    close(filled, curves.with_mass_at().at(times)["survival"])
    got = fit.get_prediction(new, "quantile", probs=[0.3, 0.5])
    close(got[["estimate", "lower", "upper"]], curves.quantile([0.3, 0.5]).iloc[:, 2:])
    close(fit.predict(new, reference="zero"), new["x"] * fit.params["x"] + new["z"] / 2)
    assert len(fit.survfit(new[["x", "z"]]).groups) == 6
    zero = fit.survfit({"x": [0], "z": [0]}).to_frame()
    close(fit.basehaz(centered=False)["cumhaz"], zero["cumhaz"])
    with pytest.raises(sf.OptionError, match="takes no mass_at"):
        fit.predict(new, mass_at="left")


@pytest.mark.parametrize("rows", [True, False])
def test_saved_fits_are_the_same(visits, tmp_path, rows):
    data = visits()
    fit = sf.coxph(f"{Y} ~ x + g", data)
    fit.save(tmp_path / "fit", rows=rows)
    back = pickle.loads(pickle.dumps(sf.load(tmp_path / "fit")))
    assert str(back) == str(fit) and back.survfit(data[:2]).rmst(3).equals(
        fit.survfit(data[:2]).rmst(3)
    )
    if rows:
        close(back.drop1(), fit.drop1(), rtol=1e-6)
    else:
        with pytest.raises(sf.StorageError):
            back.residuals()


def test_aliased_columns_are_nan(visits):
    data = visits().assign(year=2020.1)
    with pytest.warns(sf.SurvformWarning, match="cannot be estimated"):
        fit = sf.coxph(f"{Y} ~ x + I(2 * x) + s + year + strata(s)", data)
    want = sf.coxph(f"{Y} ~ x + strata(s)", data).params["x"]
    close(fit.params, [want, np.nan, np.nan, np.nan])


@errors
@pytest.mark.parametrize("term", ["is.na(r)", "I(-t)"])
@HINDSIGHT
def test_a_diverging_coefficient_is_reported(visits, error, term):
    data = visits(30, 5).replace(np.inf, np.nan)
    with pytest.warns(sf.ConvergenceWarning, match="may be infinite"):
        assert not sf.transreg(f"{Y} ~ x + {term}", data, error=error).converged


def test_small_strata_are_reported(visits):
    with pytest.warns(sf.SurvformWarning, match="biased away from 0"):
        sf.coxph(f"{Y} ~ x + strata(c)", visits(120))


def test_bad_options_and_data_without_a_maximum_are_refused(visits):
    data = visits()
    with pytest.raises(sf.OptionError, match="ties"):
        sf.coxph(f"{Y} ~ x", data, ties="breslow")
    with pytest.raises(sf.OptionError, match="error="):
        sf.transreg(f"{Y} ~ x", data, error="cauchy")
    with pytest.raises(sf.FormulaError, match="right-truncated"):
        sf.transreg("Surv(t, right_trunc=t + 1) ~ x", data)
    with pytest.raises(sf.DataError, match="cannot order"):
        sf.coxph(f"{Y} ~ x", data.assign(l=0.0, r=data["t"]))
    gap = pd.concat(
        [data.assign(u=0.01, l=data["l"] + 1, r=data["r"] + 1), data[:1].assign(u=0, l=0, r=0.005)]
    )
    formula = "Surv(l, r, type='interval2', left_trunc=u) ~ x"
    with pytest.raises(sf.DataError, match="does not exist"):
        sf.transreg(formula, gap)
    with pytest.warns(sf.SurvformWarning, match="fall to 0"):
        close(sf.coxph(formula, gap).params, sf.coxph(f"{Y} ~ x", data).params)
