"""A coefficient that is estimated between a few groups is warned of, with the t to use."""

import numpy as np
import pytest

import survform as sf

pytestmark = pytest.mark.filterwarnings("error::survform.SurvformWarning")
Y = "Surv(t, d) ~ "


def trial(groups):
    """`arm` is given to whole groups, and x varies within them."""
    rng, g = np.random.default_rng(3), np.arange(240) % groups
    t = rng.exponential(np.exp(rng.normal(0, 0.6, groups)[g]))
    return {"t": t, "d": t < 4, "g": g, "arm": g % 2, "x": rng.normal(size=240), "half": g < 4}


@pytest.mark.parametrize(
    ("terms", "groups", "message"),
    [
        # The groups, less the baselines and the coefficients between groups; t from a table.
        ("arm + x + (1 | g)", 4, "effect of 'arm' is .* 4 groups of g.* on 2 degree.* 4.30 "),
        ("arm + strata(half) + (1 | g)", 8, "on 5 degree.* 2.57 "),
        ("x + (1 + x | g)", 6, "effect of 'x' is .* on 5 degree"),
        ("arm + x + frailty(g)", 4, "effect of 'arm' is .* on 2 degree"),
        ("arm + (1 | g)", 2, "No degrees of freedom are left"),
    ],
)
def test_a_comparison_of_few_groups_warns(terms, groups, message):
    with pytest.warns(sf.SurvformWarning, match=message):
        fit = sf.coxph(Y + terms, trial(groups))
    assert any("too few" in note for note in fit.notes)


@pytest.mark.parametrize(
    ("terms", "groups", "options"),
    [("x", 4, {}), ("arm", 30, {}), ("arm", 4, {"vfixed": 0.36})],
)
def test_effects_within_groups_many_groups_and_known_variances_do_not_warn(terms, groups, options):
    assert not sf.coxme(Y + terms + " + (1 | g)", trial(groups), **options).notes
