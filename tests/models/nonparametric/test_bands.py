"""Simultaneous confidence bands: against Klein and Moeschberger, and limiting cases."""

import numpy as np
import pytest
from scipy import sparse, special, stats

import survform as sf
from survform.curves.survival import Curves
from survform.inference.bands import equal_precision_value, hall_wellner_value
from survform.risksets.table import Steps
from tests.support import close


def test_critical_values_match_klein_and_moeschberger():
    close(hall_wellner_value(0.1, 0.6, 0.05), 1.3211, atol=1e-4)
    # Their table takes this one from Miller and Siegmund's approximation.
    close(equal_precision_value(0.1, 0.6, 0.05), 2.8826, atol=0.02)


@pytest.mark.parametrize("alpha", [0.5, 0.05, 1e-5])
def test_critical_values_tend_to_kolmogorovs_and_to_the_normal(alpha):
    close(hall_wellner_value(0, 1, alpha), special.kolmogi(alpha))
    close(hall_wellner_value(0.5, 0.5 + 1e-8, alpha), stats.norm.isf(alpha / 2) / 2, atol=1e-3)
    close(equal_precision_value(0.5, 0.5 + 1e-5, alpha), stats.norm.isf(alpha / 2), atol=0.02)
    close(hall_wellner_value(0.1, 0.3, alpha), hall_wellner_value(0.7, 0.9, alpha))


@pytest.mark.parametrize(
    ("a", "b", "alpha"), [(0.1, 0.6, 0.05), (0.001, 0.99, 0.01), (0.4, 0.45, 0.2)]
)
def test_the_equal_precision_value_matches_a_markov_chain(a, b, alpha):
    # A process seen at discrete times leaves a strip that is narrower by 0.5826 steps as often.
    steps = 512
    rho = np.exp(-(special.logit(b) - special.logit(a)) / 2 / steps)
    step = np.sqrt(1 - rho**2)
    c = equal_precision_value(a, b, alpha) - 0.5826 * step
    x, w = special.roots_legendre(600)
    x, w = c * x, c * w
    move, mass = stats.norm.pdf(x, rho * x[:, None], step) * w, stats.norm.pdf(x) * w
    move = sparse.csr_array(np.where(move > 1e-14, move, 0).T)
    for _ in range(steps):
        mass = move @ mass
    close(1 - mass.sum(), alpha, rtol=2e-3)


@pytest.mark.parametrize(
    ("method", "conf_type", "want"),
    [
        ("ep", "plain", [0.3151, 0.7833]),
        ("ep", "arcsin", [0.3183, 0.7694]),
        ("hw", "log-log", [0.3156, 0.7324]),
    ],
)
def test_bands_match_klein_and_moeschberger(bmt, method, conf_type, want):
    curves = sf.survfit("Surv(t2, d3) ~ 1", bmt, subset="group == 1")
    band = curves.bands(method, 100, 600, conf_type).set_index("time")
    close(band.loc[332, ["lower", "upper"]], want, atol=0.004)
    assert (band.index[0], band.index[-1]) == (100, 600)


def test_cumulative_hazard_bands_and_intervals_match_their_formulas(bmt):
    curves = sf.survfit("Surv(t2, d3) ~ 1", bmt, subset="group == 1")
    ends = curves.cumhaz([100, 600])
    scaled = 38 * ends["std_err"].to_numpy() ** 2
    half = hall_wellner_value(*(scaled / (1 + scaled)), 0.05) * (1 + scaled) / np.sqrt(38)
    band = curves.bands("hw", 100, 600, "plain", "cumhaz").iloc[[0, -1]]
    close(band["upper"], ends["cumhaz"] + half)
    h, se = ends.loc[1, ["cumhaz", "std_err"]]
    angle = np.arcsin(np.exp(-h / 2)) + np.array([1, -1]) * 0.979982 * se / np.sqrt(np.expm1(h))
    close(curves.cumhaz(600, "arcsin")[["lower", "upper"]], -2 * np.log(np.sin(angle)), 1e-6)


def test_a_band_makes_no_claim_outside_the_data():
    curves = sf.survfit("Surv(t) ~ 1", {"t": [2, 3, 4, 5]})
    assert curves.bands("ep", 1, 9)["lower"].notna().tolist() == [0, 1, 1, 1, 0, 0]


def test_curves_of_other_estimators_do_not_inherit_greenwood(lung):
    km = sf.survfit("Surv(time, status) ~ sex", lung)
    other = Curves("A model", km.groups, km._table, km._steps, sizes=km._sizes)
    for name, arguments in [("rmst", [500]), ("mean_residual_life", [9, 500]), ("hazard", [99])]:
        with pytest.warns(sf.SurvformWarning, match="covariance"):
            table = getattr(other, name)(*arguments)
        assert table[["std_err", "lower", "upper"]].isna().all(axis=None)
        close(table.iloc[:, -4], getattr(km, name)(*arguments).iloc[:, -4])
    for ask in (other.bands, lambda: other.compare("rmst"), lambda: other.compare("survival", 9)):
        with pytest.raises(sf.OptionError, match="A model"):
            ask()


def test_the_weibull_tail_of_a_model_continues_a_weibull_curve():
    km = sf.survfit("Surv(t, d) ~ 1", {"t": [1, 2, 3, 4], "d": [1, 1, 1, 0]})
    cumhaz = (km._table.time / 5) ** 1.7
    no_error = np.zeros_like(cumhaz)
    steps = Steps(np.exp(-cumhaz), no_error, cumhaz, no_error)
    other = Curves("A model", km.groups, km._table, steps, sizes=km._sizes)
    close(other.at(10, tail="weibull")["survival"], np.exp(-(2**1.7)))


def test_bands_refuse_petos_variance(lung):
    with pytest.raises(sf.OptionError, match="independent increments"):
        sf.survfit("Surv(time, status) ~ sex", lung, variance="peto").bands()
