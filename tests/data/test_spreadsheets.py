"""Files as spreadsheets save them give the clean result, or a message that names the cause."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.properties.verbs import CASES, assert_same, sample
from tests.support import close

DATA = sample(2, 40)
CLEAN = DATA.assign(t=DATA["t"] * 100.5, arm=DATA["g"].map({"a": "Café", "b": "Low", "c": "High"}))
FIT = sf.coxph("Surv(t, d) ~ x + arm + strata(s)", CLEAN)

# For each part that a column can play: its name, and a call in which it plays that part.
ROLES = {
    "time": ("t", lambda d: sf.survfit("Surv(t, d) ~ 1", d)),
    "status": ("d", lambda d: sf.survfit("Surv(t, d) ~ 1", d)),
    "named event": ("d", lambda d: sf.survfit("Surv(t, d == 1) ~ 1", d)),
    "cause": ("ev", lambda d: sf.cuminc("Surv(t, ev) ~ 1", d)),
    "covariate": ("x", lambda d: sf.coxph("Surv(t, d) ~ x", d)),
    "transformed": ("w", lambda d: sf.survreg("Surv(t, d) ~ log(w)", d)),
    "factor": ("k", lambda d: sf.addreg("Surv(t, d) ~ factor(k)", d)),
    "strata": ("s", lambda d: sf.coxph("Surv(t, d) ~ x + strata(s)", d)),
    "group": ("z", lambda d: sf.survdiff("Surv(t, d) ~ z", d)),
    "cluster": ("c", lambda d: sf.coxph("Surv(t, d) ~ x", d, cluster="c")),
    "weights": ("w", lambda d: sf.coxph("Surv(t, d) ~ x", d, weights="w")),
    "subset": ("x", lambda d: sf.survfit("Surv(t, d) ~ 1", d, subset="x > -1")),
    "newdata": ("x", FIT.predict),
    "new strata": ("s", lambda d: FIT.predict(d, "survival", times=500)),
}
NUMERIC = ["time", "covariate", "transformed", "weights", "subset", "newdata"]


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def saved(frame, **options):
    return frame.to_csv(index=False, **options)


def with_cell(name, text):
    """The clean data as read from a file in which one cell of the column `name` is `text`."""
    return read(saved(CLEAN.assign(**{name: CLEAN[name].astype(object).mask(CLEAN.id == 3, text)})))


def said(call, data):
    """Every warning, and the error if there is one."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sf.SurvformWarning)
        try:
            call(data)
            last = []
        except sf.SurvformError as error:
            last = [str(error)]
    return " ".join([str(warning.message) for warning in caught] + last)


@pytest.mark.parametrize("mark", [".", "-", "?", " ", "N/A ", "#DIV/0!"])
@pytest.mark.parametrize("role", ROLES)
def test_a_mark_for_missing_is_named(role, mark):
    name, call = ROLES[role]
    message = said(call, with_cell(name, mark))
    assert f"{mark}'" in message


@pytest.mark.parametrize("role", ROLES)
def test_marks_that_pandas_knows_are_missing(role):
    name, call = ROLES[role]
    want = call(CLEAN.assign(**{name: CLEAN[name].mask(CLEAN.id == 3)}))
    assert repr(call(with_cell(name, "N/A"))) == repr(want)


@pytest.mark.parametrize("role", NUMERIC)
def test_decimal_commas_and_separators_of_thousands_are_named(role):
    name, call = ROLES[role]
    assert "decimal=','" in said(call, read(saved(CLEAN, sep=";", decimal=","), sep=";"))
    for separator in ",' \u202f":
        text = [f"{v:,.1f}".replace(",", separator) for v in CLEAN["w"] * 900]
        assert "thousands=" in said(call, read(saved(CLEAN.assign(**{name: text}))))


@pytest.mark.parametrize("role", NUMERIC)
def test_points_that_separate_thousands_are_noticed(role):
    name, call = ROLES[role]
    text = [f"{v:,.0f}".replace(",", ".") for v in CLEAN["w"] * 900]
    assert "thousands='.'" in said(call, read(saved(CLEAN.assign(**{name: text}))))


@pytest.mark.parametrize("seed", range(50))
def test_real_decimals_are_not_taken_for_thousands(seed):
    skewed = np.random.default_rng(seed).lognormal(3, 1.2, 40).clip(1, 999).round(3)
    assert said(lambda d: sf.survfit("Surv(t) ~ 1", d), {"t": skewed}) == ""


@pytest.mark.parametrize(
    ("censored", "event"), [("No", "Yes"), ("Living", "Dead"), ("censored", "Relapse")]
)
def test_a_status_in_words_gets_advice_that_works(censored, event):
    data = CLEAN.assign(d=np.where(CLEAN["d"], event, censored))
    assert f"d == '{event}'" in said(ROLES["status"][1], data)
    close(sf.coxph(f"Surv(t, d == '{event}') ~ x + arm + strata(s)", data).params, FIT.params)
    assert "is never" in said(lambda d: sf.survfit(f"Surv(t, d == '{event.upper()}') ~ 1", d), data)
    backwards = data.assign(d=pd.Categorical(data["d"], [event, censored]))
    assert "counts as censored" in said(ROLES["status"][1], backwards)


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%d.%m.%y", "%d%b%Y", "%b %d, %Y"])
@pytest.mark.parametrize(
    "formula", ["Surv(day, d) ~ x", "Surv(day - day, d) ~ x", "Surv(t, d) ~ day"]
)
def test_dates_as_text_are_refused(formula, form):
    days = (pd.Timestamp("2020") + pd.to_timedelta(DATA["cap"] * 9, unit="D")).dt.strftime(form)
    with pytest.raises(sf.DataError, match="dates as text"):
        sf.coxph(formula, CLEAN.assign(day=days))


def test_a_serial_number_is_not_compared_with_a_date():
    with pytest.raises(sf.FormulaError, match="1899-12-30"):
        sf.survfit("Surv(t, d) ~ 1", CLEAN.assign(day=43900), subset="day > '2020-02-01'")


@pytest.mark.parametrize(
    "typed", ["CAFÉ", " Café", "Café\u00a0", "Cafe\u0301", "Café.", "Ca\u200bfé", "Ｃafé"]
)
@pytest.mark.parametrize("right", ["arm", "strata(arm)", "I(arm == 'Café')"])
def test_one_level_typed_two_ways_is_noticed(typed, right):
    data = with_cell("arm", typed)
    assert "differ only by" in said(lambda d: sf.survfit(f"Surv(t, d) ~ {right}", d), data)
    assert "fitted data did not have" in said(FIT.predict, data)


def test_levels_that_really_differ_pass():
    levels = ["A+", "A-", "-", "<5", ">5", "1.5", "15", "1.1", "1.10", "A*"]
    assert len(sf.survfit("Surv(t) ~ g", {"t": range(1, 11), "g": levels}).groups) == 10


SMALL = CLEAN[["t", "d", "x", "arm", "s"]]
BODY = saved(SMALL).partition("\n")[2]


def refit(data):
    return sf.coxph("Surv(t, d) ~ x + arm + strata(s)", data)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("T,D,X,ARM,S\n" + BODY, "letter case"),
        ("t , d , x , arm , s\n" + BODY, "Spaces"),
        ("Trial 7,,,,\n" + saved(SMALL), "header may be on another line"),
        ("Trial 7\n" + saved(SMALL), "header may be on another line"),
        (BODY, "header may be on another line"),
        (saved(SMALL, sep=";"), "sep="),
        (saved(SMALL, sep="\t"), "sep="),
        (saved(SMALL) + saved(SMALL), "cannot be read"),
        (saved(pd.concat([SMALL, -SMALL["x"]], axis=1)), "'x.1'"),
    ],
    ids=range(9),
)
@pytest.mark.parametrize("call", [refit, FIT.predict], ids=["fit", "predict"])
def test_the_cause_of_a_misread_header_is_named(call, text, cause):
    assert cause in said(call, read(text))


def test_a_header_alone_cannot_be_fitted_and_predicts_nothing():
    empty = read("t,d,x,arm,s\n")
    assert "no rows" in said(refit, empty)
    assert FIT.predict(empty).empty  # as for an empty partition of a large table


def test_a_repeated_or_nameless_column_is_noticed():
    call = lambda d: sf.coxph("Surv(t, d) ~ .", d)  # noqa: E731
    assert "several columns named 'x'" in said(call, pd.concat([SMALL, SMALL["x"]], axis=1))
    assert "row number" in said(call, read(SMALL.to_csv()))


def test_identifiers_that_pandas_has_rounded_get_a_warning():
    data = read(saved(CLEAN.assign(c=CLEAN["c"] * 100 + 10**18)) + ",\n")
    assert "dtype=str" in said(ROLES["cluster"][1], data)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_empty_rows_are_dropped(case):
    data = sample().astype({"d": bool})
    lines = saved(data).splitlines(keepends=True)
    empty = "," * (data.shape[1] - 1) + "\n"
    text = "".join([*lines[:9], empty, *lines[9:], empty, empty])
    assert_same(case.numbers(read(text)), case.numbers(data))
