"""Predictions for patients who have survived until a start time."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import survform as sf
from survform.base.forecast import LinearFunctional
from survform.formula.newdata import Profiles
from tests.support import close, numerical_jacobian

LUNG = sf.datasets.load("lung").assign(month=lambda d: np.ceil(d.time / 60) * 60)
Y = "Surv(time, status) ~ "
NEW = pd.DataFrame({"age": [50, 62, 75], "sex": [2, 1, 1], "lived": [100.5, 0.0, 310.0]})
TIMES = [200.0, 400.0, 600.0]
MODELS = {
    "cox": lambda: sf.coxph(Y + "age + sex", LUNG),
    "strata": lambda: sf.coxph(Y + "age + strata(sex)", LUNG),
    "tvc": lambda: sf.coxph(Y + "age + tvc(sex, df = 3)", LUNG),
    "weibull": lambda: sf.survreg(Y + "age + sex", LUNG),
    "spline": lambda: sf.survreg(Y + "age + sex", LUNG, dist="spline", df=3),
    "cure": lambda: sf.survreg(Y + "age + sex", LUNG, cure="~ 1"),
    "additive": lambda: sf.addreg(Y + "age + sex", LUNG),
    "aalen": lambda: sf.aareg(Y + "age + sex", LUNG),
    "aft": lambda: sf.aftreg(Y + "age + sex", LUNG),
    "odds": lambda: sf.transreg(Y + "age + sex", LUNG),
    "discrete": lambda: sf.discretereg("Surv(month, status) ~ age + sex", LUNG),
}


@cache
def fitted(name):
    return MODELS[name]()


@pytest.mark.parametrize("model", MODELS)
def test_survival_is_the_ratio_of_two_unconditional_predictions(model):
    fit = fitted(model)
    at_start = np.diag(fit.predict(NEW, "survival", NEW["lived"]))
    want = np.minimum(fit.predict(NEW, "survival", TIMES) / at_start[:, None], 1)
    close(fit.predict(NEW, "survival", TIMES, start_time="lived"), want)


@pytest.mark.parametrize(
    ("model", "options"), [*((name, {}) for name in MODELS), ("strata", {"variance": "robust"})]
)
def test_the_standard_error_is_that_of_a_difference_of_cumulative_hazards(model, options):
    fit, row = fitted(model), NEW.tail(1)
    forecast = fit._forecast(Profiles.of(fit._read_rows(row)), **options)
    at = forecast.locate(np.array([[310.0, 600.0]]))
    left, right = forecast.covariance(
        forecast.gradient(LinearFunctional(at, np.array([[-1.0, 1.0]]), None))
    )
    table = fit.get_prediction(NEW, "cumhaz", 600, start_time="lived", **options)
    close(table["std_err"].iloc[-1], np.sqrt(left.T @ right).item(), 1e-7)


@pytest.mark.parametrize("model", MODELS)
def test_curves_agree_with_predictions(model):
    fit, start = fitted(model), NEW["lived"] + 0.25
    curves = fit.survfit(NEW, start_time=start)
    want = fit.get_prediction(NEW, "survival", TIMES, start_time=start)
    close(curves.at(TIMES)[["survival", "std_err"]], want[["estimate", "std_err"]], 1e-7)
    if "rmst" in fit._prediction_kinds:
        want = fit.get_prediction(NEW, "rmst", 500, start_time=start)
        close(curves.rmst(500)[["rmst", "std_err"]], want[["estimate", "std_err"]], 1e-7)
        close(curves.median()["quantile"], fit.predict(NEW, "quantile", start_time=start)[0.5])


@pytest.mark.parametrize("model", ["cox", "strata", "weibull", "additive", "odds"])
def test_a_restricted_mean_is_the_mean_residual_life(model):
    fit = fitted(model)
    want = fit.survfit(NEW).mean_residual_life(310, 700)[["mrl", "std_err"]]
    close(fit.get_prediction(NEW, "rmst", 700, start_time=310)[["estimate", "std_err"]], want, 1e-7)


@pytest.mark.parametrize("model", ["cox", "strata", "odds"])
def test_interpolated_restricted_means_equal_those_of_whole_curves(model):
    rng = np.random.default_rng(1)
    many = pd.DataFrame({"age": rng.uniform(40, 80, 600), "sex": rng.integers(1, 3, 600)})
    many["lived"] = rng.uniform(-5, 750, 600)
    predict = fitted(model).predict if model == "odds" else fitted(model).get_prediction
    want = predict(many.head(60), "rmst", [300, 700], start_time="lived")
    close(predict(many, "rmst", [300, 700], start_time="lived").head(len(want)), want, 1e-8)


@pytest.mark.parametrize(
    ("model", "kind", "grid"),
    [
        ("weibull", "quantile", {"probs": 0.3}),
        ("weibull", "mean", {}),
        ("spline", "density", {"times": 500}),
        ("cure", "cured", {}),
        ("cure", "rmst", {"times": 900}),
    ],
)
def test_parametric_standard_errors_are_the_delta_methods(model, kind, grid):
    fit = fitted(model)

    def predict(params):
        return np.ravel(fit.predict(NEW, kind, start_time="lived", params=params, **grid))

    slopes = numerical_jacobian(predict, fit.params.to_numpy(), 1e-6)
    want = np.sqrt(np.diag(slopes.T @ fit.cov_params().to_numpy() @ slopes))
    close(fit.get_prediction(NEW, kind, start_time="lived", **grid)["std_err"], want, 1e-4)


def test_a_weibull_has_its_closed_forms_far_in_the_tail():
    fit, row, start = fitted("weibull"), NEW.head(1), 20_000.0  # where H is over 100
    scale, shape = np.exp(fit.predict(row, "lp").item()), 1 / fit.scale
    spent = (start / scale) ** shape
    median = scale * (spent + np.log(2)) ** (1 / shape)
    left = integrate.quad(lambda t: np.exp(spent - (t / scale) ** shape), start, 2 * start)[0]
    close(fit.predict(row, "quantile", start_time=start).iloc[0, 0], median)
    close(fit.predict(row, "mean", start_time=start).item(), left, 1e-6)


def test_the_cured_fraction_among_survivors_is_bayes_rule():
    fit = fitted("cure")
    want = fit.predict(NEW, "cured") / fit.predict(NEW, "survival", 500)[500]
    close(fit.predict(NEW, "cured", start_time=500), want)


def test_events_at_the_start_count_only_in_a_cox_models_curves():
    fit = fitted("cox")  # two patients died on day 310
    whole = fit.predict(NEW, "survival", [309.5, 310, 600])
    close(fit.predict(NEW, "survival", 600, start_time=310)[600], whole[600] / whole[310])
    curves = fit.survfit(NEW, start_time=[0, 310, 310]).at(600)
    close(curves["survival"][1:], (whole[600] / whole[309.5])[1:])


@pytest.mark.parametrize("model", ["cox", "weibull"])
def test_a_missing_start_gives_a_missing_prediction(model):
    table = fitted(model).get_prediction(NEW, "rmst", 400, start_time=[100, np.nan, 0])
    assert table["estimate"].isna().tolist() == [False, True, False]


def test_the_fitted_rows_can_start_from_their_last_times():
    fit = fitted("weibull")
    close(
        fit.predict(None, "mean", start_time="time"), fit.predict(LUNG, "mean", start_time="time")
    )


@pytest.mark.parametrize("model", ["cox", "weibull", "additive", "odds"])
def test_curves_from_a_start_save_and_pool(model, tmp_path):
    fit = fitted(model)
    curves = fit.survfit(NEW, start_time="lived")
    want = curves.at(600)[["survival", "std_err"]]
    curves.save(tmp_path / "curves.survform", rows=False)
    close(sf.load(tmp_path / "curves.survform").at(600)[list(want)], want)
    close(sf.pool([fit, fit]).survfit(NEW, start_time="lived").at(600)[list(want)], want)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start_time": 2000}, "start_time=2000 is after the last observation, 1022"),
        ({"start_time": [0, 2000, 0]}, "at position 1"),
        ({"start_time": [1, 2]}, "2 values"),
        ({"start_time": [1, 2, np.inf]}, "finite"),
        ({"start_time": ["a", "b", "c"]}, "times since the origin"),
        ({"start_time": "livde"}, "lived"),
    ],
)
def test_bad_start_times_are_refused(options, message):
    with pytest.raises(sf.SurvformError, match=message):
        fitted("cox").predict(NEW, "survival", 400, **options)


def test_fine_gray_refuses_for_want_of_all_cause_survival():
    fit = sf.crr("Surv(etime, cause) ~ age", sf.datasets.load("mgus2").head(200))
    with pytest.raises(sf.OptionError, match="no all-cause survival"):
        fit.predict(NEW, "cif", 100, start_time=10)


@pytest.mark.parametrize("copies", [1, 100], ids=["whole curves", "one sweep"])
def test_states_from_each_rows_start_are_ratios_of_incidences(copies):
    fit = sf.coxph("Surv(etime, factor(cause)) ~ age", sf.datasets.load("mgus2").head(200))
    new = pd.concat([NEW.assign(lived=[60.5, 0.5, 24.5])] * copies)
    alive, ill = (
        np.diag(fit.predict(NEW, "probability", [60.5, 0.5, 24.5], state=s)) for s in fit.states[:2]
    )
    want = (fit.predict(NEW, "probability", 120, state="1")[120] - ill) / alive
    table = fit.get_prediction(new, "probability", 120, state="1", start_time="lived")
    close(table["estimate"].tail(3), want)
    alone = fit.survfit(NEW.head(1), start_time=60.5)
    close(table["std_err"].iloc[0], alone.at(120, state="1")["std_err"].item())
    areas = fit.survfit(new.head(3), start_time="lived").rmst(120).head(3)
    close(areas[["rmst", "std_err"]], alone.rmst(120)[["rmst", "std_err"]])


def test_an_additive_models_running_maximum_at_many_starts_is_that_of_whole_curves():
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"t": rng.exponential(size=700), "x": rng.normal(size=700)})
    fit = sf.addreg("Surv(t) ~ x", data)
    new = pd.DataFrame({"x": rng.normal(size=40) * 30, "s": rng.uniform(0, 2, 40)})
    want = fit.predict(new.head(8), "cumhaz", 2.5, start_time="s")  # so few are done whole
    close(fit.predict(new, "cumhaz", 2.5, start_time="s").head(8), want)


def test_a_row_with_its_own_start_has_survived_the_moves_at_that_time():
    """(F(t) - F(s)) / S(s), where F(s) and S(s) include the events at s."""
    fit = sf.coxph("Surv(etime, factor(cause)) ~ age", sf.datasets.load("mgus2"))
    new = {"age": [70], "lived": [1]}
    dead = fit.predict(new, "probability", [1, 60], state="2").iloc[0]
    alive = fit.predict(new, "probability", 1, state=fit.states[0]).iloc[0, 0]
    got = fit.predict(new, "probability", [1, 60], state="2", start_time="lived")
    close(got.iloc[0], [0, (dead[60] - dead[1]) / alive])


@pytest.mark.filterwarnings("ignore::survform.SurvformWarning")
@pytest.mark.parametrize(
    "design",
    [
        {},
        {"cluster": "ward"},
        {"weights": sf.Counts("copies")},
        {"weights": sf.Survey("copies", psu="ward")},
        {"weights": sf.Propensity("I(sex == 2) ~ age")},
    ],
    ids=["rows", "clusters", "counts", "survey", "propensity"],
)
@pytest.mark.parametrize(
    ("model", "right", "options"),
    [
        (sf.coxph, "age + strata(sex)", {"variance": "robust"}),
        (sf.addreg, "age + sex", {}),
        (sf.aareg, "age + sex", {}),
    ],
)
def test_many_starts_have_the_standard_errors_of_each_alone(model, right, options, design):
    """A row alone takes the direct sum of each patient's squared influence."""
    lung = sf.datasets.load("lung").assign(ward=lambda d: d.index % 23)
    lung["copies"] = 1 + lung.index % 3
    lung["month"] = np.ceil(lung["time"] / 15)
    lung["entry"] = lung["month"] // 3 * (lung.index % 2)
    fit = model(f"Surv(entry, month, status) ~ {right}", lung, **design)
    new = lung.head(60).assign(lived=np.arange(60) / 2)
    asked = {"kind": "survival", "times": [20, 35], "start_time": "lived", **options}
    together = fit.get_prediction(new, **asked).loc[new.index[::13]]
    alone = pd.concat(fit.get_prediction(new.loc[[k]], **asked) for k in new.index[::13])
    close(together["std_err"], alone["std_err"])
