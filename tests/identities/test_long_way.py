"""Each tool equals its definition, worked the long way."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm

import survform as sf
from tests.identities.grid import answer, assert_same, fitted, over
from tests.identities.registry import MODELS
from tests.identities.study import DATA, ORIGINAL, SITES, TIMES, Study
from tests.support import close

pytestmark = pytest.mark.filterwarnings("ignore::survform.SurvformWarning")

STEP = 1e-4  # of a central difference, whose error is of the order of its square


def derivative(model, rows, value, **options):
    """The derivative of `value(fit)` by the log of some rows' weight, from two refits."""
    up, down = (
        MODELS[model].run(ORIGINAL, weights=np.where(rows, np.exp(step), 1.0), **options)
        for step in (STEP, -STEP)
    )
    return (np.ravel(value(up)) - np.ravel(value(down))) / (2 * STEP)


@over("derivative", weights=["unweighted"], tools=["influence"])
@pytest.mark.parametrize("row", [int(DATA["d"].argmax()), int(DATA["d"].argmin())])
def test_influence_is_the_derivative_by_the_log_weight(cell, row):
    want = derivative(cell.model, DATA.index == row, lambda fit: fit.params)
    close(fitted(cell.model, cell.weights).influence().iloc[row], want, 1e-3, 1e-5)


def test_robust_cox_curves_have_the_infinitesimal_jackknife_variance():
    def survival(fit):
        return fit.predict(ORIGINAL.new, "survival", times=TIMES)

    influence = [derivative("cox_cluster", DATA["site"] == k, survival) for k in range(SITES)]
    curves = fitted("cox_cluster", "unweighted").survfit(ORIGINAL.new, variance="robust")
    close(curves.at(TIMES)["std_err"], np.sqrt(np.square(influence).sum(axis=0)), 1e-5)


def estimates(table):
    return table[
        next(name for name in ("survival", "incidence", "probability") if name in table)
    ].to_numpy()


def inverse_probabilities(sampled=None):
    treated = DATA["arm"] == "treated"
    family = sm.families.Binomial()
    chance = sm.GLM(treated * 1.0, sm.add_constant(DATA["x"]), family, var_weights=sampled).fit().mu
    return 1 / np.where(treated, chance, 1 - chance)


@over("standardised", tools=["adjusted_curves"])
def test_adjusted_curves_are_the_mean_of_predictions(cell):
    fit = fitted(cell.model, cell.weights)
    column = {"numbers": "w", "counts": "k", "survey": "w"}.get(cell.weights)
    weights = DATA[column] if column else None
    if cell.weights == "propensity":
        weights = inverse_probabilities()
    if cell.weights == "product":
        weights = DATA["w"] * inverse_probabilities(DATA["w"])
    want = []
    for level in DATA["arm"].cat.categories:
        everyone = estimates(fit.survfit(DATA.assign(arm=level)).at(TIMES))
        want.extend(np.average(everyone.reshape(len(DATA), -1), axis=0, weights=weights))
    close(estimates(fit.adjusted_curves("arm").at(TIMES)), want, 1e-6)


NORTH = Study(DATA[DATA["region"] == "north"])
SUBSET = replace(ORIGINAL, options={"subset": "region == 'north'"})


@over("subgroup", tools=["subgroups"])
def test_a_subgroup_is_the_fit_on_that_subset(cell):
    table = sf.subgroups(fitted(cell.model, cell.weights), "arm", "region").to_frame()
    alone = fitted(cell.model, cell.weights, SUBSET)
    is_north = table["level"] == "north"
    close(table["pvalue"][is_north], [alone.pvalues["arm[T.treated]"]], 1e-4)


@over("subset", tools=["coefficients", "std_errors", "curves", "test"])
def test_subset_equals_dropped_rows(cell):
    assert_same(answer(cell, SUBSET), answer(cell, NORTH))
