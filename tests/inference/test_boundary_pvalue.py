"""The p-value of a likelihood-ratio test on the boundary of a parameter's range."""

import numpy as np
import pytest
from scipy import stats

from survform.inference.boundary import boundary_pvalue


@pytest.mark.parametrize(("df", "critical"), [(1, 2.706), (2, 5.138), (3, 7.045)])
def test_the_mixture_has_its_published_five_percent_points(df, critical):
    # Kodde and Palm (1986), Econometrica 54, table 1.
    assert boundary_pvalue(critical, df) == pytest.approx(0.05, abs=5e-5)


@pytest.mark.parametrize("statistic", [-1e-9, 0.0, 1e-9])
def test_an_estimate_on_the_boundary_has_a_pvalue_of_one(statistic):
    assert boundary_pvalue(statistic, 1) == 1


def test_an_undefined_statistic_has_an_undefined_pvalue():
    assert np.isnan(boundary_pvalue(np.nan, 2))


def test_one_parameter_halves_the_tail_that_is_given():
    # An F on 1 and 9 degrees of freedom is the square of a t on 9.
    pvalue = boundary_pvalue(4.0, 1, lambda statistic, df: stats.f.sf(statistic / df, df, 9))
    assert pvalue == pytest.approx(stats.t.sf(2.0, 9))
