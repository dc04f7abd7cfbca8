"""Columns as the readers of Stata, SAS, Parquet and polars make them."""

import io

import dateutil.tz
import numpy as np
import pandas as pd
import polars as pl
import pytest
from pandas.io.stata import StataMissingValue

import survform as sf
from tests.support import close

Y = "Surv(time, status) ~ "
GRADES = ["low", "mid", "high"]


@pytest.fixture
def graded(veteran):
    grade = pd.cut(veteran.karno, [0, 45, 65, 100], labels=GRADES)
    return veteran.assign(grade=grade, plain=grade.cat.as_unordered(), cause=np.arange(137) % 3)


@pytest.mark.parametrize("bins", [lambda x: pd.cut(x, [0, 60, 100]), lambda x: pd.qcut(x, 2)])
def test_bins_take_treatment_contrasts(bins, veteran):
    data = veteran.assign(old=bins(veteran.age))
    want = sf.coxph(Y + "x", data.assign(x=data.old.cat.codes)).params
    for term in ("old", "factor(old)", "relevel(old, 1)"):
        close(sf.coxph(Y + term, data).params, want)
    # The linear contrast of two levels codes them as -1 / sqrt(2) and 1 / sqrt(2).
    close(sf.coxph(Y + "ordered(old)", data).params, want * np.sqrt(2) / 2)


def test_an_ordered_column_warns_and_its_advice_works(graded):
    with pytest.warns(sf.SurvformWarning, match=r"Write C\(grade\).*ordered\(grade\)"):
        trends = sf.coxph(Y + "grade", graded)
    assert list(trends.params.index) == ["grade[.L]", "grade[.Q]"]
    close(sf.coxph(Y + "ordered(grade)", graded).params, trends.params)
    want = sf.coxph(Y + "plain", graded).params.to_numpy()
    close(sf.coxph(Y + "C(grade)", graded).params, want)
    close(sf.coxph(Y + "C(grade, base = 3)", graded).params, [-want[1], want[0] - want[1]])
    with pytest.raises(sf.FormulaError, match=r"factor\(grade, ordered = FALSE\)"):
        sf.coxph(Y + "relevel(grade, 'high')", graded)
    fit = sf.coxph(Y + "relevel(factor(grade, ordered = FALSE), 'high')", graded)
    close(fit.params, [-want[1], want[0] - want[1]])


@pytest.mark.parametrize("coded", ["ordered(grade)", "C(grade, Sum)", "C(grade, Helmert)"])
@pytest.mark.parametrize(
    ("verb", "formula"),
    [
        (sf.coxph, Y + "age + {}"),
        (sf.coxph, Y + "age * {} + trt:celltype"),
        (sf.coxph, Y + "tvc({}, breaks = 40)"),
        (sf.coxph, "Surv(time, factor(cause)) ~ {} * age"),
        (sf.survreg, Y + "{} * factor(trt)"),
    ],
)
def test_tables_set_each_level_against_the_first_in_any_coding(verb, formula, coded, graded):
    got, want = (
        sf.regression_table(verb(formula.format(term), graded)) for term in (coded, "plain")
    )
    columns = ["estimate", "lower", "upper", "pvalue"]
    close(got.to_frame()[columns], want.to_frame()[columns], 1e-6)
    assert ".L" not in str(got)


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float[pyarrow]", "float16", "polars"])
def test_single_precision_means_what_it_prints(dtype, veteran):
    data = veteran.assign(dose=np.resize([0.05, 0.1, 0.3], 137))
    if dtype == "polars":
        data = pl.from_pandas(data).with_columns(pl.col("dose").cast(pl.Float32))
    else:
        data = data.astype({"dose": dtype})
    assert sf.coxph(Y + "age", data, subset="dose <= 0.1").nobs == 92  # two in three of 137
    assert sf.survfit(Y + "dose", data).groups == ["dose=0.05", "dose=0.1", "dose=0.3"]


def test_single_precision_keeps_its_value():
    x = np.random.default_rng(0).normal(size=5000) * 10.0 ** np.arange(-8, 12).repeat(250)
    x = x.astype("float32")
    assert np.array_equal(sf.Surv(x).time.astype("float32"), x)


@pytest.mark.parametrize("status", ["status", "status > 0"])
def test_the_zero_of_a_sas_transport_file_is_zero(status, veteran):
    data = veteran.assign(status=np.where(veteran.status, 1.0, 16.0**-65))
    assert sf.survfit(f"Surv(time, {status}) ~ 1", data).n_events == veteran.status.sum()


def test_the_tagged_missing_values_of_stata_are_missing(veteran):
    file = io.BytesIO()
    veteran.assign(age=veteran.age.mask(veteran.index < 3)).to_stata(file)
    data = pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=True)
    data.loc[3, "age"] = StataMissingValue(102)
    close(sf.coxph(Y + "age", data).params, sf.coxph(Y + "age", veteran[4:]).params)


def test_integers_of_128_bits_are_numbers(veteran):
    data = pl.from_pandas(veteran).with_columns(pl.col("age").cast(pl.Int128))
    close(sf.coxph(Y + "age", data).params, sf.coxph(Y + "age", veteran).params)


@pytest.mark.parametrize("zone", ["Asia/Tokyo", dateutil.tz.gettz("America/Denver"), "+09:00"])
@pytest.mark.parametrize("form", [lambda d: d, lambda d: d.astype({"a": object})])
def test_a_zoned_date_is_on_its_own_calendar(zone, form):
    if not isinstance(zone, str) and pd.__version__ < "3":
        pytest.skip("pandas 2 cannot make these dates from every system's zone files")
    days = pd.to_datetime(["2020-01-31 00:30", "2020-01-31 23:30", "2020-02-01 00:30"])
    data = pd.DataFrame({"a": days.tz_localize(zone), "b": days + pd.Timedelta(days=4), "t": 1})
    data = form(data.assign(c=data.a.dt.tz_convert("UTC") + pd.Timedelta(days=2)))
    for subset in ("a < '2020-02-01'", "as.Date(a) == as.Date('2020-01-31')"):
        assert sf.survfit("Surv(t) ~ 1", data, subset=subset).nobs == 2
    with pytest.raises(sf.DataError, match=r"time zone.*tz_localize.*as.Date\(a\)"):
        sf.survfit("Surv(b - a) ~ 1", data)
    close(sf.survfit("Surv(as.Date(b) - as.Date(a)) ~ 1", data).to_frame().time, [4])
    data["b"] = data.b.dt.tz_localize(zone)
    close(sf.survfit("Surv(b - a) ~ 1", data).to_frame().time, [4])
    close(sf.survfit("Surv(pmin(b, c) - a) ~ 1", data).to_frame().time, [2])


def test_polars_keeps_its_zone():
    days = pd.to_datetime(["2020-01-31", "2020-02-05"]).tz_localize("Asia/Tokyo")
    data = pl.from_pandas(pd.DataFrame({"t": 1, "day": days}))
    assert sf.survfit("Surv(t) ~ 1", data, subset="day >= as.Date('2020-01-31')").nobs == 2


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_tmerge_takes_dates(zone):
    def day(*numbers):
        return pd.Timestamp("2020-01-01", tz=zone) + pd.to_timedelta(numbers, unit="D")

    base = pd.DataFrame({"id": [1], "a": day(0), "b": day(50)})
    rows = sf.tmerge(base, base, "id", tstart="a", death="event(b)")
    visits = pd.DataFrame({"id": 1, "on": day(0, 20), "x": [3, 4]})
    rows = sf.tmerge(rows, visits, "id", x="tdc(on, x)")
    assert list(rows.tstart) == list(day(0, 20)) and list(rows.tstop) == list(day(20, 50))
    close(rows[["x", "death"]], [[3, 0], [4, 1]])
    with pytest.raises(sf.DataError, match="x is a number, but tstart is a date"):
        sf.tmerge(rows, visits, "id", y="tdc(x)")


def test_a_status_of_two_levels_has_the_quantiles_and_the_fit_of_its_codes(veteran):
    data = veteran.assign(status=pd.Categorical.from_codes(veteran.status, ["alive", "dead"]))
    got, want = (sf.survfit(Y + "celltype", d).quantile() for d in (data, veteran))
    pd.testing.assert_frame_equal(got, want)
    close(sf.coxph(Y + "age", data).params, sf.coxph(Y + "age", veteran).params)


@pytest.mark.parametrize("name", ["CNSR", "cnsr", "Censored"])
def test_a_flag_of_censoring_is_not_a_status(name, veteran):
    data = veteran.assign(**{name: 1 - veteran.status})
    for verb in (sf.survfit, sf.coxph, sf.crr):
        with pytest.warns(sf.SurvformWarning, match=f"{name} == 0"):
            verb(f"Surv(time, {name}) ~ trt", data)
    with pytest.warns(sf.SurvformWarning, match=f"{name} == 0"):
        sf.Surv(data.time, data[name])
    assert sf.coxph(f"Surv(time, {name} == 0) ~ trt", data).n_events == 128


@pytest.mark.parametrize(("status", "events"), [("d", 128), ("factor(k)", 137)])  # deaths; all rows
def test_a_first_level_that_is_an_event_gets_advice_that_works(status, events, veteran):
    data = veteran.assign(d=pd.Categorical(np.where(veteran.status, "Progression", "Stable")))
    data["k"] = 1 + veteran.index % 2
    with pytest.warns(sf.SurvformWarning, match="counts as censored") as caught:
        sf.cuminc(f"Surv(time, {status}) ~ 1", data)
    advised = str(caught[0].message).split("write ")[1].split(". If")[0]
    assert sf.cuminc(f"Surv(time, {advised}) ~ 1", data).to_frame().n_event.sum() == events


def test_a_response_remembers_its_index(veteran):
    y = sf.Surv(veteran.time, veteran.status)
    shuffled = veteran.sort_values("age")
    with pytest.warns(sf.SurvformWarning, match="matched by position"):
        sf.CoxPH(y, shuffled[["karno"]])
    with pytest.warns(sf.SurvformWarning, match="matched by position"):
        sf.survreg("y ~ karno", shuffled, context={"y": y})
    want = sf.coxph(Y + "karno", veteran).params
    order = shuffled.index.to_numpy()
    close(sf.CoxPH(y, shuffled.loc[veteran.index, ["karno"]]).fit().params, want)
    close(sf.CoxPH(y[order], shuffled[["karno"]]).fit().params, want)
    close(sf.CoxPH(y[order], shuffled[["karno"]].to_numpy()).fit().params, want)


@pytest.mark.parametrize("fitted", [0, 1])
def test_new_data_may_code_its_status_otherwise(fitted, veteran):
    fit = sf.coxph(Y + "karno", veteran.assign(status=veteran.status + fitted))
    with pytest.warns(sf.SurvformWarning, match="was coded"):
        got = sf.brier(fit, [100], veteran.assign(status=veteran.status + 1 - fitted))
    close(got, sf.brier(fit, [100]))


def test_a_column_named_with_a_dollar_is_taken_from_the_data(veteran):
    fit = sf.coxph("Surv(v$time, v$status) ~ log(v$age)", veteran, subset="v$trt == 1")
    close(fit.params, sf.coxph(Y + "log(age)", veteran.query("trt == 1")).params)
    with pytest.raises(sf.FormulaError, match="another 'v'"):
        sf.coxph(Y + "v$age", veteran, context={"v": veteran[::-1]})
