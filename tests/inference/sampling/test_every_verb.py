"""Every standard error goes through the design, or the verb refuses it."""

import inspect

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.inference.sampling.samples import jackknifed, small
from tests.support import close

DATA, NEW = small(), pd.DataFrame({"x": [0.5], "z": [1]})
Y, STATES, VISITS = "Surv(t, d) ~ ", "Surv(t, factor(ev)) ~ ", "Surv(t, upper, type='interval2') ~ "


def of_fit(fit, **options):
    curves = fit.survfit(NEW, **options), fit.adjusted_curves("z", **options)
    return [fit.bse, *(each.at([4, 9])["std_err"] for each in curves)]


def of_curves(curves):
    results = [curves.at([4, 9])[["std_err", "cumhaz_se"]], curves.rmst(9)["std_err"]]
    return results + [curves.compare(measure, 9)["std_err"] for measure in ("survival", "rmst")]


def of_test(test):
    return [np.asarray(test.statistic) ** -0.5]


ERRORS = {
    "coxph": lambda **k: of_fit(sf.coxph(Y + "x + z", DATA, **k), variance="robust"),
    "score": lambda **k: of_test(sf.coxph(Y + "x + z", DATA, **k).wald_test()),
    "tvc": lambda **k: [sf.coxph(Y + "tvc(x, breaks=6)", DATA, **k).concordance().std_err],
    "contrast": lambda **k: [sf.coxph(Y + "x*z", DATA, **k).contrast("x").to_frame()["std_err"]],
    "survreg": lambda **k: of_fit(sf.survreg(Y + "x + z", DATA, **k)),
    "transreg": lambda **k: of_fit(sf.transreg(VISITS + "x + z", DATA, **k)),
    "crr": lambda **k: of_fit(sf.crr("Surv(t, ev) ~ x + z", DATA, **k)),
    "states": lambda **k: of_fit(sf.coxph(STATES + "x + z", DATA, **k), variance="robust"),
    "addreg": lambda **k: of_fit(sf.addreg(Y + "x + z", DATA, **k)),
    "aareg": lambda **k: of_fit(sf.aareg(Y + "x + z", DATA, **k)),
    "discretereg": lambda **k: of_fit(sf.discretereg(Y + "x + z", DATA, **k)),
    "aftreg": lambda **k: of_fit(sf.aftreg(Y + "x + z", DATA, **k)),
    "ahreg": lambda **k: [sf.ahreg("Surv(sqrt(t + w) * exp(z / 4), d) ~ z", DATA, **k).bse],
    "rmstreg": lambda **k: [sf.rmstreg(Y + "x + z", DATA, tau=15, **k).bse],
    "mrlreg": lambda **k: [sf.mrlreg(Y + "x + z", DATA, **k).bse],
    "crq": lambda **k: [sf.crq(Y + "x", DATA, quantiles=[0.3], **k).bse],
    "survfit": lambda **k: of_curves(sf.survfit("Surv(start, t, d) ~ z", DATA, **k)),
    "start_time": lambda **k: of_curves(sf.survfit(Y + "z", DATA, start_time=2, **k)),
    "occupancy": lambda **k: [sf.survfit(STATES + "z", DATA, **k).at([4, 9])["std_err"]],
    "sojourn": lambda **k: [sf.survfit(STATES + "z", DATA, **k).rmst(9)["std_err"]],
    "cuminc": lambda **k: [sf.cuminc("Surv(t, ev) ~ z", DATA, **k).at([4, 9])["conditional_se"]],
    "concordance": lambda **k: [sf.concordance(Y + "x", DATA, **k).std_err],
    "assess": lambda **k: [sf.assess(sf.coxph(Y + "x", DATA, **k), [9]).auc["std_err"]],
}


@pytest.mark.filterwarnings("ignore::survform.SurvformWarning")
@pytest.mark.parametrize("name", ERRORS)
def test_a_finite_population_scales_the_clustered_errors(name):
    """An estimate's influence adds to zero, so one stratum's variance is a multiple of theirs."""
    # Where the smoothing depends on the variance, the multiple is made 1.
    smoothed = name in ("aftreg", "ahreg", "crq")
    size = 144 if smoothed else 16
    survey, factor = sf.Survey("w", psu="c", fpc=str(size)), np.sqrt((1 - 12 / size) * 12 / 11)
    designed, clustered = ERRORS[name](weights=survey), ERRORS[name](weights="w", cluster="c")
    for got, want in zip(designed, clustered, strict=True):
        close(got, factor * np.asarray(want), 0.01 if smoothed else 1e-5)


def estimates(**options):
    """Estimates of several kinds, and their errors."""
    curves, states = (sf.survfit(left + "z", DATA, **options) for left in (Y, STATES))
    tables = [
        curves.at([4, 9])[["survival", "std_err"]],
        curves.at([9])[["cumhaz", "cumhaz_se"]],
        curves.compare("rmst", 9)[["difference", "std_err"]],
        states.at([9])[["probability", "std_err"]],
        states.rmst(9)[["rmst", "std_err"]],
    ]
    fit = sf.coxph(Y + "z", DATA, **options)
    tables.append(fit.summary_frame()[["estimate", "std_err"]])
    tables.append(fit.survfit(NEW, variance="robust").at([9])[["survival", "std_err"]])
    test = sf.survdiff(Y + "z", DATA, **options)
    tables.append([[np.asarray(test.score)[1], np.asarray(test.variance)[1, 1] ** 0.5]])
    return np.vstack(tables).T


def unit_totals(weights_at, step=1e-5):
    """The estimates' derivatives by the log of a factor on each unit's rows."""
    moves = [step * (DATA["c"].to_numpy() == c) for c in range(12)]
    ends = [[estimates(weights=weights_at(np.exp(s * h)))[0] for h in moves] for s in (1, -1)]
    return np.subtract(*ends) / (2 * step)


def test_stratified_errors_are_those_of_numerical_derivatives():
    totals = unit_totals(lambda factor: DATA["w"] * factor).reshape(4, 3, -1)
    want = np.sqrt((4 / 3 * (totals - totals.mean(axis=0)) ** 2).sum(axis=(0, 1)))
    close(estimates(weights=sf.Survey("w", psu="c", strata="h"))[1], want, 1e-5)


def test_propensity_errors_are_those_of_numerical_derivatives():
    import statsmodels.api as sm

    def weights_at(factor):
        x, z = sm.add_constant(DATA["x"]), DATA["z"]
        p = sm.GLM(z, x, sm.families.Binomial(), var_weights=factor).fit(tol=1e-13).mu
        share = factor @ z / factor.sum()
        return factor * np.where(z, share / p, (1 - share) / (1 - p))

    got = estimates(weights=sf.Propensity("z ~ x", stabilize=True), cluster="c")
    close(got[0], estimates(weights=weights_at(np.ones(len(DATA))))[0])
    close(got[1], np.sqrt((unit_totals(weights_at) ** 2).sum(axis=0)), 1e-5)


def test_replicate_errors_are_those_of_refitting_with_each_replicate():
    data, design = jackknifed(DATA, "w", "h", "c")

    def results(weights):
        curves = sf.survfit("Surv(start, t, d) ~ z", data, weights=weights)
        tables = [curves.at([4, 9])[["survival", "std_err"]]]
        tables.append(curves.compare("rmst", 9)[["difference", "std_err"]])
        fits = [verb(Y + "x", data, weights=weights) for verb in (sf.survreg, sf.addreg)]
        fits += [sf.coxph(STATES + "x", data, weights=weights)]
        return np.vstack(tables + [f.summary_frame()[["estimate", "std_err"]] for f in fits]).T

    estimate, error = results(design)
    changes = np.array([results(name)[0] for name in design.replicates]) - estimate
    close(error, np.sqrt(0.75 * (changes**2).sum(axis=0)), 1e-5)


@pytest.mark.parametrize("robust", [False, True])
def test_counts_are_the_rows_written_out(robust):
    def results(data, **weights):
        fit = sf.coxph(Y + "x", data, ties="breslow", robust=robust, **weights)
        variance = {"variance": "robust"} if robust else {}
        return [
            *fit.bse,
            *sf.survfit(Y + "z", data, **variance, **weights).at([4, 9])["std_err"],
            *sf.survfit(STATES + "z", data, **weights).at([9])["std_err"],
            *sf.crr("Surv(t, ev) ~ x", data, **weights).bse,
            sf.survdiff(Y + "g", data, **variance, **weights).statistic,
        ]

    close(results(DATA, weights=sf.Counts("k")), results(DATA.loc[DATA.index.repeat(DATA["k"])]))


def test_the_ratio_of_baselines_is_that_of_the_strata_curves():
    fit = sf.coxph(Y + "x + strata(z)", DATA, weights=sf.Survey("w", "c", "h"))
    curves = fit.survfit({"x": [0.0]}).compare("cumhaz", 9)
    columns = ["ratio", "ratio_lower", "ratio_upper"]
    close(fit.baseline_ratio([9])[["ratio", "lower", "upper"]], curves[columns], 1e-6)


def test_counts_need_not_be_whole():
    plain = sf.coxph(Y + "x", DATA, ties="breslow")
    halved = sf.coxph(Y + "x", DATA, ties="breslow", weights=sf.Counts("0.25"))
    close(halved.bse, 2 * plain.bse)


@pytest.mark.parametrize("weights", [sf.Survey("k", psu="c"), sf.Propensity("z ~ x")], ids=type)
def test_what_cannot_honour_a_design_refuses_it(weights):
    fit = sf.coxph(Y + "z", DATA, weights=weights)
    calls = [
        lambda: sf.survfit(VISITS + "z", DATA, weights=weights),
        lambda: sf.survfit(Y + "z", DATA, weights=weights, variance="greenwood"),
        lambda: sf.survdiff(Y + "z", DATA, weights=weights, variance="hypergeometric"),
        lambda: sf.coxph(Y + "z", DATA, weights=weights, robust=False),
        lambda: sf.coxph(Y + "z", DATA, weights=weights, ties="exact"),
        lambda: sf.coxph(Y + "z + frailty(c)", DATA, weights=weights),
        lambda: sf.coxph(Y + "z + (1 | c)", DATA, weights=weights),
        lambda: sf.rank_distributions(Y + "z", DATA, dists=["weibull"], weights=weights),
        lambda: fit.survfit(NEW, variance="model"),
        lambda: sf.cox_zph(fit, robust=False),
        lambda: sf.step(fit),
        lambda: fit.get_prediction(DATA, "expected"),
        lambda: fit.update(". ~ . + pspline(x)"),
    ]
    if isinstance(weights, sf.Survey):
        calls += [lambda: sf.bootstrap(fit), lambda: sf.validate(fit)]
    for verb in (sf.renyi_test, sf.pepe_fleming, sf.cox_f_test, sf.pyears):
        assert "weights" in inspect.signature(verb).parameters
        calls.append(lambda verb=verb: verb(Y + "z", DATA, weights=weights))
    for call in calls:
        with pytest.raises(sf.OptionError):
            call()


def test_dask_refuses_estimated_weights():
    table = pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=2)
    with pytest.raises(sf.OptionError, match="Propensity is not supported on a Dask"):
        sf.coxph(Y + "z", table, weights=sf.Propensity("z ~ w"))
