"""Every kind of table gives the result that a plain pandas frame gives."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.properties.verbs import CASES, NEW, assert_same, sample
from tests.support import close

pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")


def as_lists(frame):
    def plain(value):
        return value.to_pytimedelta() if isinstance(value, pd.Timedelta) else value

    return {k: [None if pd.isna(v) else plain(v) for v in frame[k].tolist()] for k in frame}


def in_two_chunks(frame):
    table = pa.table(as_lists(frame))
    return pa.concat_tables([table.slice(0, 1), table.slice(1)])


FORMS = {
    "polars": lambda frame: pl.DataFrame(as_lists(frame)),
    "arrow": in_two_chunks,
    "lists": as_lists,
    "arrays": lambda frame: {k: np.asarray(frame[k].astype(object)) for k in frame},
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow-backed": lambda frame: pa.table(as_lists(frame)).to_pandas(types_mapper=pd.ArrowDtype),
    "objects": lambda frame: frame.astype(object).where(frame.notna(), pd.NA),
}
forms = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


def with_missing_values():
    data = sample(5, 70)
    data["d"] = data["d"].astype(bool).astype(object)
    for row, name in enumerate(["t", "d", "x", "z", "g", "ev"]):
        data[name] = data[name].where(data.index != row)
    return data


@pytest.mark.parametrize("case", CASES, ids=str)
def test_every_function_takes_every_table(case):
    data = with_missing_values()
    want = case.numbers(data.astype({"d": float}))
    for form in FORMS.values():
        assert_same(case.numbers(form(data), new=form(NEW)), want, rtol=1e-9)


@forms
@pytest.mark.parametrize("kind", ["date", "datetime", "zoned", "duration"])
def test_dates_and_durations_count_in_days(form, kind):
    data = with_missing_values()
    begun = pd.Timestamp("2021-03-01") + pd.to_timedelta(data["id"], unit="D")
    span = pd.to_timedelta(data["t"], unit="D")
    dated = {
        "date": lambda s: s.dt.date,
        "zoned": lambda s: s.dt.tz_localize(datetime.timezone(datetime.timedelta(hours=2))),
    }.get(kind, lambda s: s)
    other = data.assign(begun=dated(begun), ended=dated(begun + span), span=span)
    time = "span" if kind == "duration" else "ended - begun"
    got = sf.survreg(f"Surv({time}, d) ~ x", form(other), subset="begun > '2021-03-03 12:00'")
    close(got.params, sf.survreg("Surv(t, d) ~ x", data, subset="id > 2").params)


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: pl.from_pandas(frame).with_columns(
            pl.col("g").cast(pl.String).cast(pl.Enum(list("cab")))
        ),
        pa.Table.from_pandas,
        lambda frame: pa.Table.from_pandas(frame).to_pandas(types_mapper=pd.ArrowDtype),
    ],
)
def test_declared_levels_keep_their_order(convert):
    data = with_missing_values()
    data["g"] = pd.Categorical(data["g"], list("cab"))
    got, want = (sf.coxph("Surv(t, d) ~ g", rows).params for rows in (convert(data), data))
    assert list(got.index) == ["g[T.a]", "g[T.b]"]
    close(got, want)


def test_a_polars_categorical_is_read_as_its_text():
    data = with_missing_values()
    other = FORMS["polars"](data).with_columns(pl.col("g").cast(pl.Categorical))
    close(*(sf.coxph("Surv(t, d) ~ g", rows).params for rows in (other, data)))


@forms
def test_decimals_are_numbers(form):
    data = with_missing_values()
    other = data.assign(x=[None if np.isnan(x) else Decimal(f"{x:.2f}") for x in data["x"]])
    close(*(sf.coxph("Surv(t, d) ~ x", rows).params for rows in (form(other), data)))


@forms
def test_long_identifiers_stay_apart(form):
    data = sample()
    other = data.assign(c=pd.array(data["c"] + 2**60, "Int64"))
    other.loc[0, "c"] = None
    got = sf.coxph("Surv(t, d) ~ x", form(other), cluster="c")
    close(got.bse, sf.coxph("Surv(t, d) ~ x", data[1:], cluster="c").bse)


@forms
def test_a_new_row_with_nothing_in_it_predicts_nan(form):
    fit = sf.coxph("Surv(t, d) ~ x + g + strata(s)", sample())
    new = pd.DataFrame({"x": [None, None], "g": [None, None], "s": [None, None]})
    assert fit.predict(form(new), "survival", times=5).isna().all(axis=None)


@forms
@pytest.mark.parametrize(
    "rows",
    [
        lambda d: sf.surv_split("Surv(t, d) ~ x + g", d, [5, 9]),
        lambda d: sf.tmerge(d, d, "id", e="event(t, d)", late="tdc(cap / 3)"),
        lambda d: sf.illness_death("Surv(t, d)", "Surv(t + d, z)", d, id="id"),
        lambda d: sf.brier(sf.coxph("Surv(t, d) ~ x + g", sample()), [5, 9], d),
    ],
    ids=["surv_split", "tmerge", "illness_death", "brier"],
)
def test_the_rows_that_a_function_returns_are_the_same_from_any_table(rows, form):
    data = sample()[["id", "t", "d", "x", "g", "cap", "z"]]
    assert as_lists(rows(form(data))) == as_lists(rows(data))
