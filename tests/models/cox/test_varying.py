"""Tiles, and their interpolation, against the rows cut at every event time."""

import numpy as np
import pandas as pd
import pytest

import survform as sf
from survform.models.cox import results
from survform.models.cox.time_varying import likelihood as varying
from survform.models.cox.time_varying import runs
from survform.prediction import quantiles
from survform.risksets import RiskSets, tiles


def cohort(n, tied=False):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=n), "skew": rng.lognormal(size=n)})
    data = data.assign(b=rng.integers(0, 2, n), s=rng.integers(0, 2, n), id=np.arange(n) // 3)
    data = data.assign(age=50 + rng.integers(0, 9, n), w=rng.uniform(0.5, 2, n))
    t = 40 * rng.exponential(size=n) ** (1 + data.b) * np.exp(-data.x)
    t = np.ceil(t) if tied else t
    return data.assign(t=t, start=t * rng.choice([0, 0.3, 0.8], n), d=rng.random(n) < 0.7)


CASES = {
    "spline": ("Surv(t, d) ~ tvc(x) + b", {}),
    "several": ("Surv(t, d) ~ tvc(skew, df = 3) + tvc(b, breaks = 20) + tvc(age, df = 2)", {}),
    "binary": ("Surv(t, d) ~ x + b + tt(b)", {"tt": lambda x, t: x * np.log(t)}),
    "step": ("Surv(t, d) ~ tvc(x, df = 2) + tt(b)", {"tt": lambda x, t: x * (t > 15)}),
    "any": (
        "Surv(start, t, d) ~ b + tt(x) + strata(s) + offset(w)",
        {"tt": lambda x, t: np.column_stack([x * np.log(t), t > 30 * x]), "weights": "w"},
    ),
    "entry": ("Surv(start, t, d) ~ tvc(x) + age + offset(w)", {"weights": "w", "cluster": "id"}),
    "only at risk": ("Surv(start, t, d) ~ x + tt(start)", {"tt": lambda x, t: np.log(t - x)}),
    "penalty": ("Surv(t, d) ~ tvc(b, df = 2) + ridge(x, theta = 5)", {"ties": "breslow"}),
}


def everything(formula, data, options):
    fit = sf.coxph(formula, data, **options)
    got = [fit.params, fit.bse, fit.llf, fit.concordance().estimate, fit.concordance().std_err]
    got += [fit.residuals(kind) for kind in ("martingale", "score", "scaledsch")]
    test = sf.cox_zph(fit, "rank", robust=True)
    got += [test.table["statistic"], test.residuals]
    for baseline in ("breslow", "kalbfleisch-prentice") if "tt(start)" not in formula else ():
        new = data[:2].assign(start=0)
        got += [fit.get_prediction(new, "survival", [9, 50], baseline=baseline, variance="robust")]
    return fit, got


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("tied", [False, True])
def test_tiles_give_the_direct_sums(case, tied, monkeypatch):
    formula, options = CASES[case]
    data = cohort(400, tied)
    monkeypatch.setattr(tiles, "CELLS", 4000)
    monkeypatch.setattr(varying, "SMALL", 0)
    fit, got = everything(formula, data, options)
    assert fit.model._tiled and "_layout" not in vars(fit.model)
    monkeypatch.setattr(varying, "SMALL", 10**9)
    for ours, direct in zip(got, everything(formula, data, options)[1], strict=True):
        np.testing.assert_allclose(ours, direct, rtol=1e-8, atol=1e-9 * np.nanmax(np.abs(direct)))


def test_the_work_grows_as_the_rows_and_not_their_square():
    def work(n):
        fit = sf.coxph("Surv(t, d) ~ tvc(x)", cohort(n), maxiter=0).model._tiled
        every = fit._tiles(fit._slopes(np.array([1.0, 0.5, 0.0, -0.5])))
        return sum(len(tile.rows) * len(tile.slots) for tile in every)

    assert work(20_000) < 15 * work(2_000)


def test_a_function_that_ranks_the_risk_set_sees_all_of_it(monkeypatch):
    def rank(x, t):
        return pd.Series(x).groupby(t).rank(pct=True).to_numpy()

    monkeypatch.setattr(varying, "SMALL", 0)
    assert sf.coxph("Surv(t, d) ~ tt(x)", cohort(200), tt=rank).model._tiled is None


def test_a_large_fit_is_compared_and_saved_and_its_concordance_waits(monkeypatch, tmp_path):
    monkeypatch.setattr(results, "_SUMMARY_PAIRS", 0)
    data = cohort(2000)
    small, large = (sf.coxph(f"Surv(t, d) ~ b + {term}", data) for term in ("x", "tvc(x)"))
    assert sf.anova(small, large)["df"].iloc[-1] == 3
    with pytest.raises(sf.SurvformError, match="nested"):
        sf.anova(sf.coxph("Surv(t, d) ~ b + skew", data), large)
    assert "see concordance()" in str(large)
    large.save(tmp_path / "fit")
    assert 0.6 < sf.load(tmp_path / "fit").concordance().estimate == large.concordance().estimate


def test_progress_is_drawn_if_asked_for_or_slow(monkeypatch, capsys):
    def bar(**options):
        sf.coxph("Surv(t, d) ~ tt(x)", cohort(800), tt=np.multiply, maxiter=0, **options)
        return "100/100" in capsys.readouterr().err

    assert bar(progress=True) and not bar()
    monkeypatch.setattr(varying, "_LONG", 0)
    assert bar() and not bar(progress=False)


def test_thinning_keeps_only_pairs_at_risk_and_every_row():
    data = cohort(500)
    sets = RiskSets(data.t.to_numpy(), data.d.to_numpy(), data.start.to_numpy())
    rows, slots = tiles.thinned(sets, 5000)
    assert ((sets.first[rows] <= slots) & (slots < sets.last[rows])).all() and len(rows) < 5500
    assert set(rows) == set(np.flatnonzero(sets.last > sets.first))


CROWDS = {name: CASES[name] for name in ("spline", "several", "binary", "step", "entry")}
CROWDS["strata"] = "Surv(t, d) ~ tvc(x, breaks = c(5, 40)) + b + strata(s) + offset(w)", {}


@pytest.mark.filterwarnings("ignore::survform.SurvformWarning")
@pytest.mark.parametrize("case", CROWDS)
@pytest.mark.parametrize("baseline", ["efron", "kalbfleisch-prentice"])
def test_runs_give_the_direct_predictions(case, baseline, monkeypatch):
    formula, options = CROWDS[case]
    data = cohort(350, tied=case == "step")
    fit, curve_options = sf.coxph(formula, data, **options), {"baseline": baseline}

    def everything():
        curves = fit.adjusted_curves("b" if "b" in formula else "age", **curve_options)
        got = [curves.at([30, 1e-9, 2]), curves.compare("rmst", 60)]
        got += [fit.get_prediction(data, "survival", [50, 1e-9, 9, 1e9], **curve_options)]
        got += [fit.get_prediction(data, "quantile", probs=[0.2, 0.5], **curve_options)]
        return [
            *got,
            fit.get_prediction(data, "rmst", 60, **curve_options),
            fit.get_prediction(data, "expected"),
        ]

    direct = everything()
    monkeypatch.setattr(runs, "LONG", 0)
    monkeypatch.setattr(quantiles, "LONG", 0)
    assert fit._forecast(fit._profiles_of(fit.model.frame)).runs
    for ours, theirs in zip(everything(), direct, strict=True):
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-8, atol=1e-13)


def test_curves_from_runs_are_saved(tmp_path):
    curves = sf.coxph("Surv(t, d) ~ tvc(x) + b", cohort(900)).adjusted_curves("b")
    assert curves._curve_forecast.parts[0].runs
    curves.save(tmp_path / "curves")
    pd.testing.assert_frame_equal(sf.load(tmp_path / "curves").at(9), curves.at(9), rtol=1e-8)


GRAY = {
    "spline": ("Surv(t, cause) ~ tvc(x) + b", {}),
    "groups": (
        "Surv(t, cause) ~ x + b + tt(b) + strata(s) + offset(w)",
        {"tt": lambda x, t: x * np.log(t), "cengroup": "age %% 3", "weights": "w", "cluster": "id"},
    ),
    "any": ("Surv(t, cause) ~ x + tt(x)", {"tt": lambda x, t: x * np.sqrt(t), "cengroup": "b"}),
    "entry": ("Surv(start, t, cause) ~ tvc(x, df = 3) + b", {}),
}


@pytest.mark.parametrize("case", GRAY)
@pytest.mark.parametrize("tied", [False, True])
def test_tiles_give_fine_and_grays_direct_sums(case, tied, monkeypatch):
    formula, options = GRAY[case]
    data = cohort(400, tied)
    data = data.assign(cause=data.d * (1 + (data.index % 5 < 2)), start=data.start.clip(upper=60))

    def everything():
        fit = sf.crr(formula, data, **options)
        got = [fit.params, fit.cov_params(), fit.llf, fit.score_test().statistic, fit.influence()]
        got += [fit.residuals(kind) for kind in ("martingale", "score", "scaledsch")]
        got += [fit.get_prediction(data[:2], "cif", [9, 50])]
        return fit, got

    monkeypatch.setattr(tiles, "CELLS", 4000)
    monkeypatch.setattr(varying, "SMALL", 0)
    fit, got = everything()
    assert len(fit.model._engine.weights) == len(data)
    monkeypatch.setattr(varying, "SMALL", 10**9)
    for ours, direct in zip(got, everything()[1], strict=True):
        np.testing.assert_allclose(ours, direct, rtol=1e-8, atol=1e-9 * np.nanmax(np.abs(direct)))
