"""What every one of these models promises: invariance, saving, and plain refusals."""

import importlib.util
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.support import FEW_CLUSTERS, HINDSIGHT, close

FORMULA = "Surv(t, d) ~ x + z"
# The verb, its options, and the power of the time unit in which its coefficients are measured.
MODELS = {
    "aalen": (sf.aareg, {}, -1),
    "lin-ying": (sf.addreg, {}, -1),
    "gehan": (sf.aftreg, {}, 0),
    "buckley-james": (sf.aftreg, {"method": "buckley-james"}, 0),
    "accelerated": (sf.ahreg, {}, 0),
    "quantile": (sf.crq, {"quantiles": [0.3, 0.5]}, 0),
    "residual life": (sf.mrlreg, {"tau": 2.0}, 1),
    "log residual life": (sf.mrlreg, {"tau": 2.0, "link": "log"}, 0),
    "pseudo": (sf.rmstreg, {"tau": 1.5}, 1),
    "log pseudo": (sf.rmstreg, {"tau": 1.5, "link": "log"}, 0),
    "ipcw": (sf.rmstreg, {"tau": 1.5, "method": "ipcw"}, 1),
    "discrete": (sf.discretereg, {"link": "cloglog"}, 0),
}
each_model = pytest.mark.parametrize("name", MODELS)


@pytest.fixture
def data():
    rng, n = np.random.default_rng(5), 240
    x, z = rng.normal(size=n).round(1), rng.integers(0, 2, n)
    time, censoring = np.exp(0.2 * x - 0.3 * z + 0.3 * rng.logistic(size=n)), rng.exponential(5, n)
    table = {"t": np.ceil(20 * np.minimum(time, censoring)) / 20, "d": time <= censoring}
    return pd.DataFrame(table | {"x": x, "z": z, "k": rng.integers(1, 4, n), "row": range(n)})


def fitted(name, data, formula=FORMULA, unit=1.0, **changes):
    verb, options, _ = MODELS[name]
    options = {k: v * unit if k == "tau" else v for k, v in options.items()}
    return verb(formula, data, **options | changes)


def effects(fit):
    return np.array([fit.params.loc[["x", "z"]], fit.bse.loc[["x", "z"]]])


def predictions(fit, new, but=None):
    grids = {"times": {"times": [0.3, 0.8]}, "probs": {"probs": 0.5}, None: {}}
    kinds = [kind for kind in fit._prediction_kinds.items() if kind != but]
    return [fit.get_prediction(new, kind, **grids[needs]) for kind, needs in kinds]


@each_model
@pytest.mark.parametrize("unit", [1e-6, 86400.0])
def test_row_order_time_unit_and_covariate_scale_do_not_matter(name, unit, data):
    other = data.sample(frac=1, random_state=1).eval(f"t = t * {unit}\nx = 2000 - x / 4")
    got = effects(fitted(name, other, unit=unit)) / unit ** MODELS[name][2]
    got[:, 0] = (got[:, 0].T * [-0.25, 0.25]).T
    close(got, effects(fitted(name, data)), rtol=1e-5)


@each_model
def test_whole_weights_are_repeated_rows(name, data):
    repeated = data.loc[data.index.repeat(data.k)]
    weighted, plain = fitted(name, data, weights="k"), fitted(name, repeated)
    close(effects(weighted), effects(plain), rtol=1e-5)
    close(predictions(weighted, data[:2])[-1], predictions(plain, data[:2])[-1], rtol=1e-5)


@each_model
def test_sampling_weights_have_no_scale_and_single_rows_are_clusters(name, data):
    first = fitted(name, data, weights="k / 1000")
    close(effects(first), effects(fitted(name, data, weights="k", cluster="row")), rtol=1e-5)


@each_model
def test_copies_within_a_cluster_add_little(name, data):
    twice = fitted(name, pd.concat([data, data]), cluster="row")
    close(effects(twice)[1], effects(fitted(name, data, robust=True))[1], rtol=0.15)


@each_model
def test_aliased_columns_and_incomplete_rows_are_as_if_removed(name, data):
    data.loc[3, "x"] = np.nan
    with pytest.warns(sf.SurvformWarning, match="cannot be estimated"):
        fit = fitted(name, data.assign(one=7.1), "Surv(t, d) ~ x + I(2 * x) + one + z")
    assert fit.n_dropped == 1 and fit.df_model == 2 and np.isnan(fit.params.loc["one"]).all()
    close(effects(fit), effects(fitted(name, data.dropna())))
    for table in predictions(fit, data.assign(one=7.1)[2:4]):
        assert table.loc[[3], "estimate"].isna().all() and table.loc[[2], "upper"].notna().any()
    assert fit.wald_test_terms().loc["z", "pvalue"] == fit.wald_test("z = 0").pvalue
    for kind in fit._residual_kinds:
        assert fit.residuals(kind).index.equals(data.dropna().index)


@each_model
def test_saved_results_print_test_and_predict(name, data, tmp_path):
    fit = fitted(name, data)
    copies = [pickle.loads(pickle.dumps(fit))]
    for rows in (True, False):
        fit.save(tmp_path / "fit", rows=rows)
        copies.append(sf.load(tmp_path / "fit"))
    for copy in copies:
        assert repr(copy) == repr(fit)
        but = ("rmst", "times") if copy is copies[-1] else None  # its error needs the rows
        for got, want in zip(*(predictions(f, data[:3], but) for f in (copy, fit)), strict=True):
            pd.testing.assert_frame_equal(got, want)
        for method, arguments in (("survfit", [data[:2]]), ("constancy_test", [])):
            if hasattr(fit, method) and "residual" not in name:
                assert repr(getattr(copy, method)(*arguments)) == repr(
                    getattr(fit, method)(*arguments)
                )
    close(copies[0].update().params, fit.params)
    with pytest.raises(sf.StorageError):
        copies[-1].residuals()


@each_model
def test_a_null_model_predicts_and_arrays_fit_as_the_formula_does(name, data):
    null = fitted(name, data, "Surv(t, d) ~ 1")
    assert null.df_model == 0 and "Rows used" in repr(null)
    assert np.isfinite(predictions(null, data[:1])[-1]["estimate"]).all()
    fit = fitted(name, data)
    model = type(fit.model)(sf.Surv(data.t, data.d), data[["x", "z"]], **MODELS[name][1])
    close(effects(model.fit()), effects(fit))


@pytest.mark.parametrize("name", ["aalen", "lin-ying", "gehan", "accelerated", "discrete"])
def test_curves_agree_with_predictions(name, data):
    fit, new, times = fitted(name, data), data[:3], [0.01, 0.52, 1.03]
    curves = fit.survfit(new)
    want = fit.get_prediction(new, "survival", times=times).drop(columns="time")
    close(curves.at(times)[["survival", "std_err", "lower", "upper"]], want)
    close(curves.median()["quantile"], fit.predict(new, "quantile"))
    assert (curves.to_frame().groupby("group")["survival"].diff().dropna() <= 0).all()
    assert not (fit.predict(new, "survival", times=1e4) > 0).any().any()
    assert abs(fit.residuals("martingale").sum()) < (0.5 if name == "discrete" else 1e-8)


@pytest.mark.parametrize("name", ["buckley-james", "quantile", "pseudo", "log pseudo", "discrete"])
def test_offsets_shift_the_coefficient(name, data):
    plain, shifted = fitted(name, data), fitted(name, data, FORMULA + " + offset(0.1 * z)")
    close(shifted.params.loc["z"] + 0.1, plain.params.loc["z"], rtol=1e-5)


def test_a_constant_baseline_leaves_accelerated_hazards_unidentified(data):
    data["t"] = np.random.default_rng(0).exponential(size=len(data))
    with pytest.warns(sf.SurvformWarning) as caught:
        fit = sf.ahreg(FORMULA, data)
    assert "not identified" in str(caught[0].message) and not fit.identified


def test_crq_says_which_quantiles_are_inestimable(data):
    short = data.assign(d=data.d & (data.t <= 1), t=data.t.clip(upper=1.0))
    with pytest.warns(sf.SurvformWarning, match="at 0.9 are NaN"):
        fit = sf.crq("Surv(t, d) ~ z", short, quantiles=[0.2, 0.9])
    assert fit.estimable.tolist() == [True, False] and fit.predict(data)[0.9].isna().all()
    reached = 1 - sf.survfit("Surv(t, d) ~ z", short).at(1)["survival"].max()
    assert abs(fit.max_quantile - reached) < 0.02
    close(fit.at(0.2).bse, sf.crq("Surv(t, d) ~ z", short, quantiles=0.2).bse[0.2])
    assert fit.wald_test().statistic == pytest.approx(fit.at(0.2).tvalues["z"] ** 2)


def test_heavy_censoring_calls_for_a_restricted_residual_life(data):
    short = data.assign(d=data.d & (data.t <= 1), t=data.t.clip(upper=1.0))
    with pytest.warns(sf.SurvformWarning, match="Give tau="):
        sf.mrlreg(FORMULA, short)


@pytest.mark.parametrize("verb", [sf.mrlreg, sf.rmstreg])
def test_a_tau_past_a_censored_end_of_follow_up_is_refused(verb, data):
    short = data.assign(d=data.d & (data.t <= 1), t=data.t.clip(upper=1.0))
    with pytest.raises(sf.DataError, match="past the end of follow-up"):
        verb(FORMULA, short, tau=2)


def test_aalen_stops_where_a_level_runs_out(lung):
    with pytest.warns(sf.SurvformWarning, match="stop at time 118"):
        fit = sf.aareg("Surv(time, status) ~ factor(ph.ecog)", lung)
    assert fit.at(118).notna().all().all() and fit.at(200).isna().all().all()


@pytest.mark.parametrize("name", ["gehan", "buckley-james", "discrete"])
def test_a_level_without_events_does_not_look_converged(name, data):
    with pytest.warns(sf.ConvergenceWarning, match="'z' may be infinite"):
        assert not fitted(name, data.assign(d=data.d & (data.z == 0))).converged


@pytest.mark.parametrize(
    ("name", "formula", "changes", "message"),
    [
        ("aalen", "Surv(t, d) ~ x + strata(z)", {}, "does not support strata"),
        ("aalen", FORMULA, {"nmin": 1000}, "lower nmin"),
        ("lin-ying", "Surv(t / 2, t, d, closed=TRUE) ~ x", {}, "closed=TRUE"),
        ("lin-ying", "Surv(t, d) ~ offset(x)", {}, "does not support offset"),
        ("gehan", "Surv(t / 2, t, d) ~ x", {}, "cannot take this response"),
        ("gehan", "Surv(t * z, d) ~ x", {}, "models log time"),
        ("gehan", "Surv(t, row == 1) ~ x", {}, "needs more than 2 events"),
        ("gehan", FORMULA, {"method": "logrank"}, "not known"),
        ("quantile", "Surv(t, d & z == 0) ~ z", {}, "among the events"),
        ("quantile", FORMULA, {"quantiles": [0.5, 1]}, "between 0 and 1"),
        ("residual life", "Surv(t, d) ~ tvc(x, df=3)", {}, "takes no 'df'"),
        ("residual life", FORMULA, {"times": [0, 50]}, "outlive time 50"),
        ("pseudo", FORMULA, {"tau": None}, "needs tau"),
        ("pseudo", FORMULA, {"tau": 0.01}, "no events before"),
        ("ipcw", FORMULA, {"cluster": "k", "robust": False}, "Remove robust=False"),
    ],
)
@FEW_CLUSTERS
def test_a_refusal_gives_its_reason(name, formula, changes, message, data):
    with pytest.raises(sf.SurvformError, match=message):
        MODELS[name][0](formula, data, **MODELS[name][1] | changes)


def test_95_percent_intervals_cover_the_simulated_truth():
    path = Path(__file__).parents[2] / "simulations" / "semiparametric.py"
    spec = importlib.util.spec_from_file_location("semiparametric_simulation", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    table = module.run(10)
    coverage = table[table.measure == "coverage"]
    by_verb = coverage.groupby(coverage.method.str.extract(r"(\w+)")[0])["observed"].mean()
    # Pooled over each function's scenarios. A bias of one standard error would cover 83%.
    assert len(by_verb) == 8 and (by_verb > 0.85).all()


@HINDSIGHT
def test_a_variance_of_zero_is_reported(data):
    with pytest.warns(sf.SurvformWarning, match="'z' is zero"):
        sf.rmstreg("Surv(1 + z) ~ z", data, tau=2)


def test_additive_baseline_is_the_prediction_at_zero(data):
    fit = sf.addreg(FORMULA, data)
    baseline = fit.basehaz(centered=False)
    raw = fit.predict({"x": [0], "z": [0]}, "cumhaz", times=baseline["time"], monotone=False)
    close(baseline["cumhaz"], raw)


def test_constancy_tests_find_an_effect_that_fades(veteran):
    formula = "Surv(time, status) ~ {} + age"
    additive = sf.aareg(formula.format("karno"), veteran).constancy_test()
    life = sf.mrlreg(formula.format("tvc(karno)"), veteran, link="log", tau=400).constancy_test()
    assert additive.table.loc["karno", "pvalue"] < 0.001 and life.pvalue < 0.001
