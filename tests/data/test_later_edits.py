"""A fit does not change when its data are edited in place. The expected values are those of the
same calls on data that nobody edits."""

import numpy as np
import pandas as pd
import pytest

import survform as sf
from survform.data import edits

FORMULA = "Surv(time, status) ~ karno + trt"


def arrays():
    """A fresh copy of some columns, which a test may edit."""
    veteran = sf.datasets.load("veteran")
    names = ["time", "status", "karno", "trt", "age", "prior"]
    return {name: veteran[name].to_numpy(float).copy() for name in names}


def viewing_frame(columns):
    return pd.DataFrame(columns, copy=False)


def viewing_series(columns):
    return {name: pd.Series(values, copy=False) for name, values in columns.items()}


def later_answers(fit):
    """Numbers for which a fit has to read its table again."""
    adjusted = fit.adjusted_curves("trt").at([90])["survival"]
    return [*adjusted, *fit.update(". ~ . + age").params, *fit.residuals()]


@pytest.fixture(autouse=True)
def as_in_pandas_2(monkeypatch):
    monkeypatch.setattr(edits, "copies_on_write", lambda: False)


@pytest.mark.parametrize("table", [dict, viewing_frame, viewing_series])
def test_a_small_table_can_be_edited_after_the_fit(table):
    columns = arrays()
    fit = sf.coxph(FORMULA, table(columns))
    columns["karno"] += 30
    columns["age"].sort()
    assert later_answers(fit) == later_answers(sf.coxph(FORMULA, arrays()))


@pytest.mark.parametrize("table", [dict, viewing_frame])
@pytest.mark.parametrize("edit", [np.ndarray.sort, lambda x: x.fill(2), lambda x: x.put(5, 1)])
def test_an_edit_of_a_large_table_is_refused_where_it_would_matter(table, edit, monkeypatch):
    monkeypatch.setattr(edits, "COPIED_CELLS", 0)
    columns = {name: np.tile(values, 16) for name, values in arrays().items()}
    fit = sf.coxph(FORMULA, table(columns), weights=sf.Counts("age"))
    expected = fit.update().residuals()
    edit(columns["karno"])
    columns["age"] *= 2
    np.testing.assert_allclose(fit.residuals(), expected)
    with pytest.raises(sf.DataError, match="'karno' was changed in place"):
        fit.adjusted_curves("trt")


def test_arrays_beside_the_table_can_be_edited_after_the_fit():
    def fit_and_arrays():
        columns = arrays()
        response = sf.Surv(columns["time"], columns["status"])
        cuts, score = [50.0], columns["prior"].copy()
        per_row = {"weights": columns["trt"].copy(), "id": np.arange(137)}
        per_row["subset"] = columns["age"] > 40
        context = {"y": response, "cuts": cuts, "score": score}
        fit = sf.coxph("y ~ I(karno > cuts) + score + trt", columns, context=context, **per_row)
        return fit, [response.time, cuts, score, *per_row.values()]

    fit, given = fit_and_arrays()
    for values in given:
        values[:60] = [0] * len(values[:60])
    assert later_answers(fit) == later_answers(fit_and_arrays()[0])


@pytest.mark.parametrize("verb", [sf.coxph, sf.survreg])
def test_curves_keep_the_new_data_that_they_were_given(verb, monkeypatch):
    monkeypatch.setattr(edits, "COPIED_CELLS", 0)
    fit, new = verb(FORMULA, arrays()), arrays()
    curves, adjusted = fit.survfit(new), fit.adjusted_curves("trt", newdata=new)
    new["karno"] += 30
    assert curves.at(90).equals(fit.survfit(arrays()).at(90))
    assert adjusted.at(90).equals(fit.adjusted_curves("trt", newdata=arrays()).at(90))
