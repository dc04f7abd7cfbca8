import numpy as np
import pandas as pd
import pytest

import survform as sf
from survform.formula.frame import Accepts, model_frame
from survform.formula.newdata import NewRows
from survform.formula.request import Request
from survform.formula.terms import expand, update
from tests.support import HINDSIGHT, close, frozen

ROWS = [0, 19, 49, 69, 99, 136]


def frame_of(right, data, **arguments):
    return model_frame(
        Request(f"Surv(time) ~ {right}", data, **arguments), Accepts("test", "intercept")
    )


@pytest.mark.parametrize("case", frozen("core")["designs"], ids=lambda case: case["formula"])
def test_design_matrix_matches_r_on_fitted_and_new_rows(case, veteran):
    frame = frame_of(case["formula"], veteran)
    # R's model.matrix, from tests/r/core.R.
    close(frame.exog[ROWS], case["matrix"])
    plain = veteran.astype({"celltype": str})
    close([NewRows(frame.recipe, plain.iloc[[row]]).exog for row in ROWS], case["matrix"])


def test_columns_are_named_as_in_statsmodels_and_ordered_as_in_r(veteran):
    frame = frame_of("factor(trt):age + I(age>60) + ns(karno,df=2) + C(prior, Sum)", veteran)
    assert frame.design.column_names == [
        "Intercept",
        "I(age > 60)[T.True]",
        "ns(karno, df = 2)[1]",
        "ns(karno, df = 2)[2]",
        "C(prior, Sum)[S.0]",
        "factor(trt)[1]:age",
        "factor(trt)[2]:age",
    ]


def test_text_sorts_as_in_english():
    data = {"time": range(7), "g": ["B", "é", "a", "f", "10x", "_z", "C"]}
    assert frame_of("g", data).design.variables["g"].levels == [
        "_z",
        "10x",
        "a",
        "B",
        "C",
        "é",
        "f",
    ]


def test_a_missing_operand_drops_a_row_only_if_it_could_change_the_answer():
    # R's truth tables: NA | TRUE is TRUE, NA & FALSE is FALSE, and the others are NA.
    data = {"time": [1, 2, 3], "a": [np.nan] * 3, "b": [1, 0, np.nan]}
    assert list(frame_of("I(a > 0 | b > 0)", data).index) == [0]
    assert list(frame_of("I(a > 0 & b > 0)", data).index) == [1]


@pytest.mark.parametrize(
    ("old", "change", "expected"),
    [
        ("y ~ a*b + c", ". ~ . - a:b + log(c)", "y ~ a + b + c + log(c)"),
        ("y ~ 0 + a + b", "~ .^2", "y ~ 0 + a + b + a:b"),
    ],
)
def test_a_dot_in_an_update_stands_for_the_old_terms(old, change, expected):
    # Expanded by hand, by the rules at the head of formula/terms.py.
    assert update(old, change) == expected


def test_a_sum_may_be_longer_than_the_recursion_limit():
    assert len(expand("y ~ " + " + ".join(f"x{k}" for k in range(2000))).terms) == 2000


def test_every_dropped_row_is_counted(lung):
    before = lung.copy()
    frame = frame_of("wt.loss", lung, subset="ph.ecog < 2", weights="sex - 1")
    wanted = lung[~(lung["ph.ecog"] >= 2)]
    assert len(frame) == len(wanted.dropna(subset=["wt.loss", "ph.ecog"]).query("sex == 2"))
    assert len(frame) + frame.sample.n_dropped == len(wanted)
    pd.testing.assert_frame_equal(lung, before)


def test_a_fit_does_not_follow_later_edits():
    data = {"time": np.arange(1.0, 5), "x": np.array([1.0, 0, 3, 2])}
    frame = frame_of("x", data, weights=data["time"])
    data["time"][:], data["x"][:] = 9, 9
    close(
        [frame.response.time, frame.weights, frame.exog[:, 1]], [[1, 2, 3, 4]] * 2 + [[1, 0, 3, 2]]
    )


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("age + age^2", r"I\(age\^2\)"),
        ("log(age - 40.5)", "undefined"),
        ("cut(age, c(40, 60, 90))", "undefined"),
        ("I(celltype == 'Large')", "never 'Large'"),
        ("factor(karno, levels = c(60, 70))", "counts as missing"),
        ("trt + age > 60", "one logical variable"),
        ("age - agee", "not one of its terms"),
    ],
)
def test_likely_slips_warn(right, message, veteran):
    with pytest.warns(sf.SurvformWarning, match=message):
        frame_of(right, veteran.assign(agee=1))


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("strata(trt)", "does not support strata"),
        ("I(strata(trt))", "stand by itself"),
        ("age*2", r"I\(age \* 2\)"),
        ("(1 | trt)", "coxme"),
        ("age + 1 | trt", "needs brackets"),
        ("(1 + age || trt)", "independent"),
        ("I(trt == c(1, 2))", "%in%"),
        ("I(celltype > 1)", "numeric"),
        ("veteran$age + other$karno", "both veteran and other"),
        ("ns(age, dof = 3)", "dof="),
        ("I(age %in% 1:1e11)", "range"),
        ("(" * 100 + "age" + ")" * 100, "nested"),
        ("*".join(f"I(age + {k})" for k in range(30)), "expands"),
        ("mean(age)", "each row"),
        ("as.character(time + age / 100 + karno / 1e4)", "numbers as text"),
        ("factor(time + age / 100)", "identifier"),
    ],
    ids=lambda text: text[:20],
)
@HINDSIGHT
def test_a_term_that_cannot_be_fitted_is_refused_with_its_reason(right, message, veteran):
    with pytest.raises(sf.SurvformError, match=message):
        frame_of(right, veteran)


def test_misaligned_weights_are_refused(veteran):
    with pytest.raises(sf.DataError, match="index"):
        frame_of("age", veteran, weights=veteran.age.sort_values())
