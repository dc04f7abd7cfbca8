"""`survreg`: against R's numbers (tests/r/parametric.R), SciPy, and identities between models."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import survform as sf
from tests.models.parametric.laws import LAWS, draw, options
from tests.support import HINDSIGHT, close, frozen, numerical_jacobian

R = frozen("parametric")
KARNO = "Surv(time, status) ~ karno"
EVERY = [options(name) for name in LAWS if name != "identity"]
EVERY += [{"dist": "spline"}, {"dist": "spline", "link": "odds"}]


@pytest.mark.parametrize("case", R["fits"], ids=lambda c: f"{c['data']}-{c['dist']}")
def test_fits_predictions_and_residuals_match_r(case):
    data, rows = sf.datasets.load(case["data"]), R["rows"]
    weights = 1 + np.arange(1, len(data) + 1) % 3 / 2 if case["weighted"] else None
    fit = sf.survreg(case["formula"], data, dist=case["dist"], weights=weights)
    close(fit.params[: len(case["coef"])], case["coef"], 1e-6)
    close(fit.scale, case["scale"], 1e-6)
    close(fit.cov_params(), case["cov"], 1e-5)
    close([fit.llnull, fit.llf], case["loglik"], 1e-9)
    table = fit.get_prediction(kind="quantile", probs=[0.1, 0.8])
    close(table["estimate"].to_numpy().reshape(-1, 2)[rows], case["quantile"], 1e-6)
    close(table["std_err"].to_numpy().reshape(-1, 2)[rows], case["quantile_se"], 1e-6)
    close(fit.get_prediction(kind="lp")["std_err"].iloc[rows], case["lp_se"], 1e-6)
    for kind, expected in case["residuals"].items():
        if (kind, case["dist"]) != ("deviance", "t"):  # R's are wrong; see the test of definitions
            close(fit.residuals(kind).iloc[rows], expected, 1e-5, 1e-8)


def test_hazard_models_match_rs_poisson_regression(veteran):
    fit = sf.survreg(KARNO, veteran, dist="piecewise", breaks=[30, 100])
    close([fit.params, fit.bse], [R["piecewise"]["coef"], R["piecewise"]["se"]], 1e-6)
    fit = sf.survreg(
        f"{KARNO} + strata(trt)", veteran, dist="piecewise", breaks=[0, 30, 100, np.inf]
    )
    close([fit.params["karno"], fit.bse["karno"]], [v[1] for v in R["stratified"].values()], 1e-6)
    fit = sf.survreg(KARNO, veteran, dist="exponential", link="identity")
    close(fit.params, R["identity"]["coef"], 1e-5)


@pytest.mark.parametrize("chosen", EVERY, ids=lambda o: o["dist"])
def test_units_weights_and_split_rows_change_nothing(chosen):
    data = draw("lomax" if chosen["dist"] == "lomax" else "gompertz", 150, np.random.default_rng(5))
    data["k"], formula = 1 + data.index % 3, "Surv(time, status) ~ x"
    fit = sf.survreg(formula, data, weights="k", **chosen)
    close(sf.survreg(formula, data.loc[data.index.repeat(data.k)], **chosen).bse, fit.bse, 1e-6)
    for unit in (1e-6, 1e7):
        moved = data.assign(time=data.time * unit, x=data.x * 1e3 + 2e7)
        cuts = {"breaks": np.multiply(chosen["breaks"], unit)} if "breaks" in chosen else {}
        other = sf.survreg(formula, moved, weights="k", **(chosen | cuts))
        close(other.llf + np.log(unit) * (data.k @ data.status), fit.llf, 1e-9)
        close(other.tvalues["x"], fit.tvalues["x"], 1e-5)
    first = data.assign(start=-np.inf, time=data.time / 2, status=False)
    split = pd.concat([first, data.assign(start=data.time / 2)])
    close(
        sf.survreg("Surv(start, time, status) ~ x", split, weights="k", **chosen).params,
        fit.params,
        1e-6,
    )


@pytest.mark.parametrize("name", LAWS)
def test_predictions_match_scipy_and_the_delta_method(name):
    data, new = draw(name, 400, np.random.default_rng(2)), {"x": [0.3]}
    fit = sf.survreg("Surv(time, status) ~ x", data, **options(name))

    def truth(params):
        dist = LAWS[name][1](params[0] + 0.3 * params[1], *params[2:])
        s, f = dist.sf(0.8), dist.pdf(0.8)
        area = integrate.fixed_quad
        rmst = sum(area(dist.sf, a, b, n=150)[0] for a, b in [(0, 0.5), (0.5, 0.8)])
        ends = [(0, 0.5), (0.5, 1.2), (1.2, 60)]
        mean = (
            dist.mean() if hasattr(dist, "mean") else sum(area(dist.sf, *e, n=150)[0] for e in ends)
        )
        return np.array([s, f, f / s, -np.log(s), rmst, mean])

    kinds = ["survival", "density", "hazard", "cumhaz", "rmst"]
    table = pd.concat(
        [*(fit.get_prediction(new, k, times=0.8) for k in kinds), fit.get_prediction(new, "mean")]
    )
    slopes = numerical_jacobian(truth, fit.params)
    close(table["estimate"], truth(fit.params.to_numpy()), 1e-7)
    close(table["std_err"], np.sqrt(np.diag(slopes.T @ fit.cov_params().to_numpy() @ slopes)), 1e-5)
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()
    quantiles = fit.predict(new, "quantile", probs=[1e-6, 0.3, 0.999]).iloc[0]
    close(fit.predict(new, "survival", times=quantiles), [1 - 1e-6, 0.7, 0.001], 1e-8)


@pytest.mark.parametrize(
    ("link", "dist"), [("hazard", "weibull"), ("odds", "loglogistic"), ("probit", "lognormal")]
)
def test_a_straight_spline_gives_the_results_of_its_special_case(veteran, link, dist):
    fits = (
        sf.survreg(KARNO, veteran, dist="spline", df=1, link=link),
        sf.survreg(KARNO, veteran, dist=dist),
    )
    asked = {"mean": {}, "quantile": {}, "rmst": {"times": 200}, "hazard": {"times": 9}}
    for kind, at in asked.items():
        close(*(fit.get_prediction(veteran[:2], kind, **at) for fit in fits), 1e-6)
    if link != "probit":
        close(*(getattr(fit, f"{link}_ratios")() for fit in fits), 1e-6)
    close(*(fit.residuals("deviance") for fit in fits), 1e-5)


def test_cure_predictions_are_those_of_a_mixture_with_scipys_weibull(bmt):
    fit, new = sf.survreg("Surv(t2, d3) ~ z1", bmt, cure="~ z8"), {"z1": [30, None], "z8": [0, 1]}
    b = fit.params
    cured = stats.logistic.cdf(b["cure:Intercept"])
    uncured = stats.weibull_min(1 / fit.scale, scale=np.exp(b["Intercept"] + 30 * b["z1"]))
    close(fit.predict(new, "cured"), [cured, np.nan])
    close(fit.predict(new, "survival", times=[0, 1e9]).iloc[0], [1, cured])
    close(
        fit.predict(new, "quantile", probs=[0.2, 0.9]).iloc[0],
        [uncured.ppf(0.2 / (1 - cured)), np.inf],
    )
    close(fit.predict(new, "rmst", times=1e6).iloc[0], 1e6 * cured + (1 - cured) * uncured.mean())
    assert fit.predict(new, "mean")[0] == np.inf
    assert list(fit.time_ratios().index) == ["z1"]
    assert list(fit.drop1().index) == fit.terms == ["z1", "cure:z8"]
    close(
        fit.lr_test(terms=["cure:z8"]).statistic, 2 * (fit.llf - fit.update(cure="~ 1").llf), 1e-6
    )
    close(fit.llnull, fit.update(". ~ 1", cure="~ 1").llf)


def test_ancillary_factor_is_strata(veteran):
    a = sf.survreg(KARNO, veteran, ancillary="~ factor(trt)")
    b = sf.survreg(f"{KARNO} + strata(trt)", veteran)
    close(a.llf, b.llf)
    close(a.get_prediction(veteran[::50], "mean"), b.get_prediction(veteran[::50], "mean"), 1e-6)
    with pytest.raises(sf.OptionError, match="scale varies"):
        b.hazard_ratios()


def test_exponential_curves_match_their_closed_forms(veteran):
    fit = sf.survreg(KARNO, veteran, dist="exponential")
    curves = fit.survfit({"karno": [40, 80, None]})
    mean = fit.predict({"karno": [40, 80, None]}).to_numpy()
    close(curves.at(50)["survival"], np.exp(-50 / mean))
    close(curves.median()["quantile"], mean * np.log(2))
    close(curves.hazard(3)["hazard"], 1 / mean)
    close(curves.rmst(100)["rmst"], -mean * np.expm1(-100 / mean))
    later = curves.mean_residual_life(60, 160)
    close(later.iloc[:, 2:], curves.rmst(100).iloc[:, 1:])
    gap = curves.compare("cumhaz", 50).iloc[0]
    close(gap[["ratio", "ratio_lower", "ratio_upper"]], fit.hazard_ratios().iloc[0, :3] ** 40)
    assert curves.to_frame().groupby("group").size().tolist() == [201] * 3
    strata = sf.survreg("Surv(time, status) ~ strata(trt)", veteran, dist="gompertz").survfit()
    alone = sf.survreg("Surv(time, status) ~ 1", veteran, dist="gompertz", subset="trt == 2")
    close(strata.at(90).iloc[1, 1:], alone.survfit().at(90).iloc[0, 1:], 1e-6)


@pytest.mark.parametrize(
    ("formula", "name", "subset"),
    [
        ("Surv(lower, upper, type='interval2') ~ treat", "cosmesis", None),
        ("Surv(ageentry, age, death) ~ gender", "channing", "age > ageentry"),
    ],
)
def test_martingale_residuals_are_the_intercepts_score(request, formula, name, subset):
    data = request.getfixturevalue(name)
    fit = sf.survreg(formula, data.query(subset) if subset else data, dist="gompertz")
    close(fit.residuals("martingale"), fit.residuals("score")["Intercept"])
    close(fit.residuals("martingale").sum(), 0, atol=1e-7)
    assert (fit.residuals("deviance") * fit.residuals("martingale") <= 0).all()


def test_robust_variance_with_weights_is_that_of_clustered_repeats(veteran):
    data = veteran.assign(k=1 + veteran.index % 3, row=veteran.index)
    weighted = sf.survreg(KARNO, data, weights="k", robust=True)
    close(weighted.bse, sf.survreg(KARNO, data.loc[data.index.repeat(data.k)], cluster="row").bse)


@pytest.mark.parametrize(
    ("small", "big", "df"),
    [
        ({"dist": "exponential"}, {}, 1),
        ({"dist": "exponential"}, {"dist": "gengamma"}, 2),
        ({}, {"dist": "gengamma"}, 1),
        ({"dist": "lognormal"}, {"dist": "gengamma"}, 1),
        ({"dist": "exponential"}, {"dist": "gamma"}, 1),
        ({"dist": "exponential"}, {"dist": "gompertz"}, 1),
        ({"dist": "exponential"}, {"dist": "spline"}, 3),
        ({}, {"dist": "spline"}, 2),
        ({}, {"ancillary": "~ age"}, 1),
        ({"dist": "spline", "df": 2}, {"dist": "spline", "df": 4}, 2),
        ({"dist": "piecewise", "breaks": [90]}, {"dist": "piecewise", "breaks": [30, 90, 200]}, 2),
    ],
)
def test_nested_families_are_tested_on_their_extra_parameters(veteran, small, big, df):
    small, big = sf.survreg(KARNO, veteran, **small), sf.survreg(f"{KARNO} + trt", veteran, **big)
    statistic = 2 * (big.llf - small.llf)
    expected = [statistic, df + 1, stats.chi2.sf(statistic, df + 1)]
    close(sf.anova(small, big).iloc[1, 1:], expected)
    close(big.lr_test(big._restriction_to(small)).statistic, statistic, 1e-6)
    assert sf.anova(small, big, test="wald")["df"].iloc[1] == df + 1


def test_a_boundary_null_halves_the_pvalue_and_unnested_models_are_refused(veteran):
    fit = {
        d: sf.survreg(KARNO, veteran, dist=d) for d in ("exponential", "lomax", "gamma", "gengamma")
    }
    row = sf.anova(fit["exponential"], fit["lomax"]).iloc[1]
    close(row["pvalue"], stats.chi2.sf(row["statistic"], 1) / 2)  # Self and Liang (1987)
    assert sf.anova(fit["gamma"], fit["gengamma"])["df"].iloc[1] == 1
    with pytest.raises(sf.OptionError, match="test='lr'"):
        sf.anova(fit["exponential"], fit["lomax"], test="wald")
    for pair in [
        (fit["lomax"], fit["gengamma"]),
        (fit["exponential"].update(". ~ age"), fit["gamma"]),
    ]:
        with pytest.raises(sf.FormulaError, match="not nested"):
            sf.anova(*pair)


@pytest.mark.parametrize(
    ("truth", "chosen", "limit", "words"),
    [
        ("rayleigh", {"dist": "lomax"}, "exponential", "gives the exponential"),
        ("lomax", {"dist": "linear-hazard"}, "exponential", "b = 0"),
        ("weibull", {"cure": "~ 1"}, "weibull", "nobody is cured"),
    ],
)
def test_an_optimum_on_the_boundary_is_reported(truth, chosen, limit, words):
    data = draw(truth, 300, np.random.default_rng(0))
    with pytest.warns(sf.ConvergenceWarning, match=f"boundary.*{words}"):
        fit = sf.survreg("Surv(t) ~ x", data, **chosen)
    simpler = sf.survreg("Surv(t) ~ x", data, dist=limit)
    assert not fit.converged
    close(
        [fit.llf, fit.llnull, fit.bse["x"]], [simpler.llf, simpler.llnull, simpler.bse["x"]], 1e-5
    )


@HINDSIGHT
@pytest.mark.parametrize(
    ("formula", "data", "extra"),
    [
        pytest.param(f"{KARNO} + I(status == 0)", None, {}, id="separation"),
        pytest.param(KARNO, None, {"maxiter": 1}, id="too few steps"),
        pytest.param("Surv(t) ~ 1", {"t": [3.0, 3.0, 3.0]}, {}, id="equal times"),
        pytest.param("Surv(t, d) ~ 1", {"t": [1.0, 2.0, 3.0], "d": [0, 0, 1]}, {}, id="last event"),
    ],
)
def test_fits_that_reach_no_maximum_say_so(veteran, formula, data, extra):
    with pytest.warns(sf.ConvergenceWarning):
        assert not sf.survreg(formula, data or veteran, **extra).converged


def test_a_new_distribution_does_not_inherit_the_old_options(veteran):
    fit = sf.survreg(KARNO, veteran, dist="piecewise", breaks=[90])
    assert fit.update(dist="weibull").llf == sf.survreg(KARNO, veteran).llf


def test_aliased_columns_and_arrays_give_the_plain_fit(veteran):
    fit = sf.survreg(KARNO, veteran)
    with pytest.warns(sf.SurvformWarning, match="cannot be estimated"):
        aliased = fit.update(". ~ . + I(2 * karno + 1)")
    close(aliased.params.dropna(), fit.params)
    close(aliased.hazard_ratios().dropna(), fit.hazard_ratios())
    y = sf.Surv(veteran.time, veteran.status)
    for x in (veteran[["karno"]], veteran.assign(const=1.0)[["const", "karno"]]):
        other = sf.SurvReg(y, x).fit()
        close(other.params, fit.params)
        close(other.lr_test().statistic, fit.lr_test().statistic)
    lower = fit.conf_int(method="profile").loc["Log(scale)", "lower"]
    close(2 * (fit.llf - fit.update(scale=np.exp(lower)).llf), stats.chi2.isf(0.05, 1), 1e-6)


@pytest.mark.parametrize(
    ("right", "chosen", "words"),
    [
        ("karno", {"dist": "weibul"}, "not known"),
        ("karno", {"dist": "exponential", "scale": 2}, "no meaning"),
        ("karno", {"breaks": [3]}, "piecewise"),
        ("karno", {"scale": -1}, "positive number"),
        ("karno", {"dist": "piecewise"}, "breaks="),
        ("karno", {"dist": "piecewise", "breaks": [9, 3]}, "increasing"),
        ("karno", {"dist": "piecewise", "breaks": [5000]}, "Nobody is at risk"),
        ("karno", {"dist": "spline", "knots": [5000]}, "between the first and last"),
        ("karno", {"dist": "spline", "link": "identity"}, "odds"),
        ("karno", {"cure": "karno"}, "must be a formula"),
        ("karno", {"cure": "~ 1", "length_biased": True}, "mean infinite"),
        ("karno", {"dist": "gaussian", "length_biased": True}, "negative"),
        ("strata(trt)", {"dist": "exponential"}, "fixed scale"),
        ("frailty(trt)", {}, "does not support"),
    ],
)
def test_options_that_do_not_apply_are_refused(veteran, right, chosen, words):
    with pytest.raises(sf.SurvformError, match=words):
        sf.survreg(f"Surv(time, status) ~ {right}", veteran, **chosen)


def test_a_time_of_zero_needs_a_family_with_a_density_there(veteran):
    data = veteran.assign(time=veteran.time - 1)
    with pytest.raises(sf.DataError, match="zero or negative in 2 row"):
        sf.survreg(KARNO, data)
    fit = sf.survreg("Surv(time, status) ~ 1", data, dist="exponential", link="identity")
    close(fit.params, data.status.sum() / data.time.sum())


@pytest.mark.parametrize("chosen", [{"cure": "~ z8"}, {"dist": "spline"}, {"dist": "gamma"}])
def test_a_saved_fit_prints_and_predicts_as_before(bmt, tmp_path, chosen):
    fit = sf.survreg("Surv(t2, d3) ~ z1 + strata(z3)", bmt, **chosen)
    fit.save(tmp_path / "small", rows=False)
    whole, small = pickle.loads(pickle.dumps(fit)), sf.load(tmp_path / "small")
    for other in (whole, small):
        assert repr(other) == repr(fit)
        assert other.survfit(bmt[:3]).at(100).equals(fit.survfit(bmt[:3]).at(100))
    close(whole.update().residuals("deviance"), fit.residuals("deviance"))
    assert repr(pickle.loads(pickle.dumps(fit.survfit(bmt[:3])))) == repr(fit.survfit(bmt[:3]))
    with pytest.raises(sf.StorageError):
        small.residuals()


def test_distributions_are_ranked_by_the_aic_of_their_fits(veteran):
    ranking = sf.rank_distributions(KARNO, veteran, subset="age > 40")
    assert ranking.table["aic"].is_monotonic_increasing
    close(
        ranking.table.loc["gamma", "aic"],
        sf.survreg(KARNO, veteran, subset="age > 40", dist="gamma").aic,
    )
    assert ranking.best.aic == ranking.table["aic"].min()
    assert repr(pickle.loads(pickle.dumps(ranking))) == repr(ranking)
    with pytest.warns(sf.SurvformWarning, match="exponential was left out"):
        ranking = sf.rank_distributions(
            f"{KARNO} + strata(trt)", veteran, dists=["exponential", "weibull"]
        )
    assert list(ranking.fits) == ["weibull"]


def test_the_hazard_at_zero_is_its_limit(veteran):
    fit = sf.survreg(KARNO, veteran, dist="exponential")
    close(fit.predict(veteran[:1], "hazard", times=[-1, 0]), [0, 1 / fit.predict()[0]])


@pytest.mark.parametrize(("scale", "limit"), [(0.9, 0.0), (1.1, np.inf)])
def test_a_weibull_density_at_zero_is_its_limit(veteran, scale, limit):
    # Near zero it is proportional to t^(1 / scale - 1).
    fit = sf.survreg(KARNO, veteran, scale=scale)
    close(fit.predict(veteran[:1], "density", times=0), limit)
