"""Each estimator against its definition, computed the slow way."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse, stats

import survform as sf
from survform.models.accelerated.aft import GehanLoss
from survform.models.accelerated.hazard_pilot import Pilot
from survform.models.estimating import processes
from tests.support import FEW_CLUSTERS, close, messy_sample, numerical_jacobian

NEW = pd.DataFrame({"x": [0.3, -1.0], "z": [1, 0], "s": [0, 1]})


def continuous(n, seed=0):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=n), rng.integers(0, 2, n)
    time, censoring = np.exp(0.4 * x - 0.5 * z + 0.3 * rng.logistic(size=n)), rng.exponential(4, n)
    return pd.DataFrame(
        {"stop": np.minimum(time, censoring), "d": time <= censoring, "x": x, "z": z}
    )


def jackknife_error(function, data):
    """From the derivatives in a factor on each cluster's weights."""

    def scaled(factors):
        return np.ravel(function(data.assign(w=data.w * factors[data.c])))

    return np.linalg.norm(numerical_jacobian(scaled, np.ones(data.c.max() + 1)), axis=0)


def test_lin_ying_with_strata_entry_and_weights_is_the_sum_over_unit_intervals():
    data = messy_sample()
    x, slope, score, meat = data[["x", "z"]].to_numpy(), 0, 0, 0
    for stratum, t in ((s, t) for s in (0, 1) for t in range(1, int(data.stop.max()) + 1)):
        w = (data.k * (data.s == stratum) * (data.start < t) * (data.stop >= t)).to_numpy()
        if w.any():
            centred, events = (
                x - w @ x / w.sum(),
                w * data.d.to_numpy() * (data.stop == t).to_numpy(),
            )
            slope = slope + centred.T * w @ centred
            score, meat = score + events @ centred, meat + centred.T * events @ centred
    fit = sf.addreg("Surv(start, stop, d) ~ x + z + strata(s)", data, weights="k")
    bread = np.linalg.inv(slope)
    close(fit.params, bread @ score)
    close(fit.cov_params(), bread @ meat @ bread)


def test_with_one_covariate_aalens_average_slope_is_lin_and_yings(veteran):
    formula = "Surv(time, status) ~ karno"
    free, fixed = sf.aareg(formula, veteran, nmin=0), sf.addreg(formula, veteran)
    close([free.params["karno"], free.bse["karno"]], [*fixed.params, *fixed.bse])


@pytest.mark.parametrize(
    ("verb", "columns"),
    [
        *[(verb, ["cumhaz", "n_risk"]) for verb in (sf.aareg, sf.addreg, sf.aftreg, sf.ahreg)],
        (sf.discretereg, ["survival", "std_err"]),
    ],
)
def test_without_covariates_the_curve_is_nelson_aalen_or_kaplan_meier(verb, columns, veteran):
    want = sf.survfit("Surv(time, status) ~ 1", veteran).at([30, 200])
    got = verb("Surv(time, status) ~ 1", veteran).survfit(veteran[:1]).at([30, 200])
    close(got[columns], want[columns])


@pytest.mark.parametrize(
    ("verb", "options"),
    [(sf.aftreg, {}), (sf.aftreg, {"method": "buckley-james"}), (sf.crq, {"quantiles": 0.5})],
)
def test_a_large_sample_recovers_the_log_time_ratios(verb, options):
    fit = verb("Surv(stop, d) ~ x + z", continuous(8000), **options)
    # The coefficients of `continuous`. The tolerance is about three standard errors of z's.
    close(fit.params.loc[["x", "z"]], [0.4, -0.5], rtol=0, atol=0.04)


@pytest.mark.parametrize(
    ("verb", "formula", "options", "asked"),
    [
        (sf.addreg, "Surv(start, stop, d) ~ x + z + strata(s)", {}, {"monotone": False}),
        (sf.aareg, "Surv(start, stop, d) ~ x + z", {"nmin": 0}, {"monotone": False}),
        (sf.discretereg, "Surv(start, stop, d) ~ x + z + strata(s)", {}, {}),
        (sf.rmstreg, "Surv(stop, d) ~ x + z", {"tau": 7, "method": "ipcw", "cengroup": "s"}, None),
        (sf.rmstreg, "Surv(stop, d) ~ x + z", {"tau": 7, "method": "ipcw", "link": "log"}, None),
        (sf.mrlreg, "Surv(stop, d) ~ x + z", {"tau": 12, "times": [0, 1, 3], "link": "log"}, {}),
        (sf.mrlreg, "Surv(stop, d) ~ x + tvc(z)", {"tau": 12, "times": [0, 3]}, {}),
    ],
)
@FEW_CLUSTERS
def test_robust_errors_of_predictions_are_the_infinitesimal_jackknife(
    verb, formula, options, asked
):
    data = messy_sample(45, seed=3).eval("c = c % 6")
    kind = None if verb in (sf.rmstreg, sf.mrlreg) else "cumhaz"
    asked = {"kind": kind} | ({} if asked is None else {"times": [2, 3], **asked})

    def fit(data):
        return verb(formula, data, weights="w", cluster="c", **options)

    want = jackknife_error(lambda data: fit(data).predict(NEW, **asked), data)
    close(fit(data).get_prediction(NEW, **asked)["std_err"], want, 1e-5)


def test_interpolated_running_variance_is_near_the_exact_one(monkeypatch):
    data = continuous(1500)
    times = data.stop.quantile(np.linspace(0.05, 0.95, 30))
    exact = sf.aareg("Surv(stop, d) ~ x", data, robust=True).to_frame(times)
    monkeypatch.setattr(processes, "_EXACT_WORK", 0)
    rough = sf.aareg("Surv(stop, d) ~ x", data, robust=True).to_frame(times)
    close(rough["std_err"], exact["std_err"], rtol=0.05)


@pytest.mark.parametrize("method", ["pseudo", "ipcw"])
def test_a_saturated_model_gives_the_kaplan_meier_restricted_means(method):
    data = messy_sample()
    want = sf.survfit("Surv(stop, d) ~ z", data, weights="k").rmst(9)
    fit = sf.rmstreg("Surv(stop, d) ~ z", data, tau=9, method=method, cengroup="z", weights="k")
    close(fit.get_prediction({"z": [0, 1]})[["estimate", "std_err"]], want[["rmst", "std_err"]])


def test_without_covariates_the_residual_life_is_kaplan_meiers():
    data = messy_sample()
    fit = sf.mrlreg("Surv(stop, d) ~ 1", data, tau=9, times=[0, 2, 4])
    want = sf.survfit("Surv(stop, d) ~ 1", data).mean_residual_life([0, 2, 4], 9)
    close(fit.coefficient_curve("Intercept")[["estimate", "std_err"]], want[["mrl", "std_err"]])


def test_smoothed_gehan_loss_is_the_sum_over_pairs():
    data, beta, h = messy_sample(), np.array([0.2, -0.3]), 0.1
    y, z, w = np.log(data.stop.to_numpy()), data[["x", "z"]].to_numpy(), data.w.to_numpy()
    loss = GehanLoss(y, z, data.d.to_numpy() == 1, w, h)
    e = y - z @ beta
    gap = e - e[:, None]
    pairs = np.maximum(gap, 0) + h / 2 * np.exp(-abs(gap) / h)
    close(loss(beta).loglik, -loss.unit * (w * data.d.to_numpy()) @ pairs @ w)
    close(loss(beta).score, numerical_jacobian(lambda b: loss(b).loglik, beta), 1e-6)
    close(loss(beta).information, -numerical_jacobian(lambda b: loss(b).score, beta), 1e-4)
    close(w @ loss.scores(beta), 2 * loss(beta).score)


def test_gehan_estimate_is_near_the_unsmoothed_linear_program():
    data = continuous(120)
    y, x = np.log(data.stop.to_numpy()), data[["x", "z"]].to_numpy()
    i, j = (k.ravel() for k in np.meshgrid(np.flatnonzero(data.d), np.arange(120)))
    dual = optimize.linprog(
        y[i] - y[j], A_eq=sparse.csr_array((x[j] - x[i]).T), b_eq=[0, 0], bounds=(0, 1)
    )
    fit = sf.aftreg("Surv(stop, d) ~ x + z", data)
    assert (abs(fit.params + dual.eqlin.marginals) < 0.25 * fit.bse).all()


def test_buckley_james_without_censoring_is_least_squares():
    data = continuous(400)
    fit = sf.aftreg("Surv(stop) ~ x + z", data, method="buckley-james")
    x = np.column_stack([data.x, data.z, np.ones(400)])
    beta = np.linalg.lstsq(x, np.log(data.stop))[0]
    close(fit.params, beta[:2])
    influence = np.linalg.pinv(x) * (np.log(data.stop) - x @ beta).to_numpy()
    close(fit.bse, np.linalg.norm(influence, axis=1)[:2], rtol=0.03)


def test_buckley_james_is_least_squares_on_its_own_imputations():
    data = continuous(150)
    fit = sf.aftreg("Surv(stop, d) ~ x + z", data, method="buckley-james")
    e = fit.residuals().to_numpy()
    died = data.d.to_numpy() | (e == e.max())
    curve = stats.ecdf(stats.CensoredData(e[died], right=e[~died])).cdf
    mass = np.diff(curve.probabilities, prepend=0) * (curve.quantiles > e[~died, None])
    e = e.copy()
    e[~died] = mass @ curve.quantiles / mass.sum(axis=1)
    left = np.linalg.lstsq(np.column_stack([data.x, data.z, np.ones(150)]), e)[0][:2]
    assert (abs(left) < 0.02 * fit.bse).all()


def test_the_pilots_derivatives_match_finite_differences():
    data = continuous(80)
    z = data[["x", "z"]].to_numpy()
    y, event = np.log(data.stop.to_numpy()), data.d.to_numpy()
    pilot = Pilot(y, z - z.mean(0), event, np.ones(80), 4, [np.zeros(2)])
    point = pilot.best.params + 0.02
    close(pilot(point).score, numerical_jacobian(lambda v: pilot(v).loglik, point), 1e-5)
    close(
        pilot(point).information, -numerical_jacobian(lambda v: pilot(v).score, point), 1e-4, 1e-6
    )


def test_accelerated_hazards_nearly_solve_the_unsmoothed_equation():
    rng = np.random.default_rng(1)
    z = rng.integers(0, 2, 600)
    time = np.exp(-0.5 * z) * np.expm1(rng.exponential(size=600) * np.exp(0.5 * z)) ** (1 / 3)
    fit = sf.ahreg("Surv(t) ~ z", {"t": time, "z": z}, weighting="gehan")

    def equation(b):
        scaled = time * np.exp(b * z)
        at_risk = (scaled >= scaled[:, None]) * np.exp(-b * z)
        return (z * at_risk.sum(axis=1) - at_risk @ z).sum()

    b, margin = fit.params["z"], 0.3 * fit.bse["z"]
    assert fit.identified and equation(b - margin) * equation(b + margin) < 0


def test_quantiles_without_covariates_are_kaplan_meier_quantiles():
    data, probs = messy_sample(200), [0.2, 0.4, 0.6]
    want = sf.survfit("Surv(stop, d) ~ 1", data).quantile(probs)["quantile"]
    fit = sf.crq("Surv(stop, d) ~ 1", data, quantiles=probs, spacing=0.001)
    close(fit.predict(data[:1]), want)


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_the_discrete_likelihood_has_its_derivatives_and_survives_splitting_rows(link):
    data = messy_sample()
    fit = sf.discretereg("Surv(stop, d) ~ x + z", data, link=link)
    point = fit.params.to_numpy() + 0.3
    close(fit.model.score(point), numerical_jacobian(fit.model.loglike, point), 1e-6)
    close(fit.model.hessian(point), numerical_jacobian(fit.model.score, point), 1e-6)
    late = data[data.start > 0]
    split = pd.concat([data, late.assign(start=0.0, stop=late.start, d=0)])
    again = sf.discretereg("Surv(start, stop, d) ~ x + z", split, link=link)
    close([*again.params, *again.bse, again.llf], [*fit.params, *fit.bse, fit.llf])
    hazard = fit.predict(NEW, "hazard", times=[1, 2, 3])
    close((1 - hazard).prod(axis=1), fit.predict(NEW, "survival", times=3))
    small = fit.update(". ~ . - z")
    close(sf.anova(small, fit)["statistic"].iloc[1], 2 * (fit.llf - small.llf))
