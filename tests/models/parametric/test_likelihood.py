"""The parametric likelihood and its derivatives, against SciPy, brute force and differences."""

import pickle

import numpy as np
import pytest
from scipy import integrate, special, stats

import survform as sf
from survform.models.parametric import gamma, likelihood, search
from survform.models.parametric.jets import Jet
from tests.models.parametric.laws import (
    EVERY_KIND,
    LAWS,
    SLOPE,
    brute_loglik,
    draw,
    every_kind,
    options,
)
from tests.support import close, numerical_jacobian

SPLINES = [{"dist": "spline", "df": 3, "link": link} for link in ("hazard", "odds", "probit")]


def check_derivatives(model, point):
    """The score and Hessian must be the numerical derivatives of the log likelihood."""
    close(model.score(point), numerical_jacobian(model.loglike, point), 1e-6, 1e-6)
    close(model.hessian(point), numerical_jacobian(model.score, point), 1e-5, 1e-5)


@pytest.mark.parametrize("cure", [None, "~ z"])
@pytest.mark.parametrize("name", LAWS)
def test_the_likelihood_of_every_kind_of_row_matches_brute_force(name, cure):
    data, (_, law, intercept, shapes) = every_kind(), LAWS[name]
    model = sf.SurvReg.from_formula(
        f"{EVERY_KIND} ~ x + offset(o)", data, weights="w", cure=cure, **options(name)
    )
    point = [intercept, SLOPE, *shapes]
    if cure:
        point += [-1.0, 0.5]
    dist = law(intercept + SLOPE * data.x + data.o, *shapes)
    with np.errstate(over="ignore"):
        expected = brute_loglik(data, dist, 0.5 * data.z - 1 if cure else -np.inf)
    close(model.loglike(point), expected, 1e-10)
    check_derivatives(model, point)


@pytest.mark.parametrize(
    "chosen", [options(n) for n in LAWS if LAWS[n][3]] + SPLINES, ids=lambda o: o["dist"]
)
def test_derivatives_with_strata_and_ancillary_match_differences(chosen):
    ancillary = None if chosen["dist"] == "piecewise" else "~ z"
    model = sf.SurvReg.from_formula(
        f"{EVERY_KIND} ~ x + strata(s)", every_kind(), ancillary=ancillary, cure="~ 1", **chosen
    )
    start = model._working_basis @ model._starting_values
    check_derivatives(model, start + np.random.default_rng(1).uniform(0, 0.03, len(start)))


def test_the_spline_likelihood_matches_royston_and_parmars_formula():
    data = every_kind()
    model = sf.SurvReg.from_formula(f"{EVERY_KIND} ~ x", data, weights="w", dist="spline", knots=1)
    first, knot, last = model._spec.family.knots

    class Law:
        def sf(t):
            x, share = np.log(np.maximum(t, 1e-300)), (last - knot) / (last - first)
            a, b, c = (np.maximum(x - k, 0) ** 3 for k in (knot, first, last))
            return np.exp(
                -np.exp(-0.3 + 0.4 * data.x + 1.2 * x - 0.1 * (a - share * b - (1 - share) * c))
            )

        def pdf(t):
            return (Law.sf(t - 1e-6) - Law.sf(t + 1e-6)) / 2e-6

    close(model.loglike([-0.3, 0.4, 1.2, -0.1]), brute_loglik(data, Law), 1e-8)


SHAPES = [0.0, 1e-7, -0.01, 0.0299, 0.0301, -0.2, 1.0, -3.0, 12.0]  # the method changes at 0.03
ERRORS = [-6.0, -1.0, 0.0, 0.3, 2.0, 8.0, 45.0]


# Past qw = 9 the density falls too steeply for quadrature.
@pytest.mark.parametrize(("q", "w"), [(q, w) for q in SHAPES for w in ERRORS if q * w <= 9])
def test_the_generalized_gamma_tail_is_the_integral_of_its_density(q, w):
    def log_f(v):
        return gamma.log_density(Jet(np.array([v])), Jet(q)).value[0]

    with np.errstate(all="ignore"):
        top = log_f(max(w, 0))
        pieces = [w, 0, np.inf] if w < 0 else [w, w + 0.01, w + 1, np.inf]
        area = sum(
            integrate.quad(lambda v: np.exp(log_f(v) - top), a, b, epsrel=1e-12)[0]
            for a, b in zip(pieces, pieces[1:], strict=False)
        )
        close(gamma.log_tail(Jet(np.array([w])), Jet(q)).value, np.log(area) + top, 1e-8, 1e-9)


@pytest.mark.parametrize("q", [0.0, 0.0299, -0.031, -1.5, 3.0])
def test_generalized_gamma_derivatives_match_differences_through_zero(q):
    model = sf.SurvReg.from_formula(f"{EVERY_KIND} ~ x", every_kind(), dist="gengamma")
    check_derivatives(model, [0.5, 0.2, 0.3, q])


@pytest.mark.parametrize(
    ("big", "extra", "small", "point"),
    [
        ({"dist": "gengamma"}, [0.1, 0.4, -0.3, 0], "lognormal", [0.1, 0.4, -0.3]),
        ({"dist": "gengamma"}, [0.1, 0.4, -0.3, 1], "weibull", [0.1, 0.4, -0.3]),
        ({"dist": "gamma"}, [0.1, 0.4, 0], "exponential", [0.1, 0.4]),
        ({"dist": "lomax"}, [0.1, 0.4, 40], "exponential", [0.1, 0.4]),
        ({"dist": "gompertz"}, [-0.1, -0.4, 0], "exponential", [0.1, 0.4]),
        ({"dist": "linear-hazard"}, [-0.1, -0.4, -40], "exponential", [0.1, 0.4]),
        ({"dist": "linear-hazard"}, [-40.2, -0.8, 40 + np.log(2)], "rayleigh", [0.1, 0.4]),
        ({"dist": "piecewise", "breaks": [1]}, [-0.1, -0.4, 0], "exponential", [0.1, 0.4]),
        (SPLINES[0], [-0.2, -0.8, 2, 0, 0], "rayleigh", [0.1, 0.4]),
        (SPLINES[1], [-0.1, -0.4, 1, 0, 0], "loglogistic", [0.1, 0.4, 0]),
        (SPLINES[2], [-0.1, -0.4, 1, 0, 0], "lognormal", [0.1, 0.4, 0]),
        ({"cure": "~ 1"}, [0.1, 0.4, 0, -60], "weibull", [0.1, 0.4, 0]),
    ],
)
def test_a_family_at_its_special_case_has_the_simpler_likelihood(big, extra, small, point):
    formula, data = f"{EVERY_KIND} ~ x", every_kind()
    expected = sf.SurvReg.from_formula(formula, data, dist=small).loglike(point)
    close(sf.SurvReg.from_formula(formula, data, **big).loglike(extra), expected, 1e-11)


@pytest.mark.parametrize("name", ["weibull", "lognormal", "loglogistic", "gamma", "gengamma"])
def test_derivatives_match_differences_far_in_the_tails(name):
    data = {"a": [1e-40, None, 1e9, 1e9, 1.0], "b": [2e-40, 1e-60, None, 2e9, 1e300]}
    model = sf.SurvReg.from_formula("Surv(a, b, type='interval2') ~ 1", data, dist=name)
    point = [0.0, *LAWS[name][3]]
    assert model.loglike(point) < -300
    close(model.score(point), numerical_jacobian(model.loglike, point), 1e-5)
    close(model.hessian(point), numerical_jacobian(model.score, point), 1e-5)


@pytest.mark.parametrize("name", LAWS)
def test_estimates_are_near_the_parameters_that_made_the_data(name):
    fit = sf.survreg(
        "Surv(time, status) ~ x", draw(name, 3000, np.random.default_rng(3)), **options(name)
    )
    assert fit.converged
    assert (np.abs(fit.params - [LAWS[name][2], SLOPE, *LAWS[name][3]]) < 3.5 * fit.bse).all()


@pytest.mark.parametrize("name", ["weibull", "gamma", "gengamma", "lomax", "gompertz", "piecewise"])
def test_the_length_biased_likelihood_matches_brute_force(name):
    data = draw(name, 12, np.random.default_rng(0)).assign(entry=lambda d: d.time / 3)
    _, law, intercept, shapes = LAWS[name]
    laws = [law(intercept + SLOPE * x, *shapes) for x in data.x]
    mean = [
        integrate.quad(d.sf, 0, 90, points=[0.5, 1.2])[0]
        if name == "piecewise"
        else integrate.quad(d.sf, 0, np.inf)[0]
        for d in laws
    ]
    dist, point = law(intercept + SLOPE * data.x, *shapes), [intercept, SLOPE, *shapes]
    joint = np.log(np.where(data.status, dist.pdf(data.time), dist.sf(data.time)) / mean).sum()
    lengths = np.log(data.time[data.status]).sum()
    for response, expected in [("entry, time", joint), ("time", joint + lengths)]:
        model = sf.SurvReg.from_formula(
            f"Surv({response}, status) ~ x", data, length_biased=True, **options(name)
        )
        close(model.loglike(point), expected)
    check_derivatives(model, point)


def test_length_biased_estimates_match_their_closed_forms():
    # Length bias turns an exponential into a gamma of shape 2, and adds sigma^2 to a
    # lognormal's mu.
    t = np.random.default_rng(0).gamma(3, 2, 200)
    fit = sf.survreg("Surv(t) ~ 1", {"t": t}, dist="exponential", length_biased=True)
    close(np.exp(fit.params), t.mean() / 2)
    close(fit.llf, stats.gamma(2, scale=t.mean() / 2).logpdf(t).sum())
    fit = sf.survreg("Surv(t) ~ 1", {"t": t}, dist="lognormal", length_biased=True)
    close(fit.params, [np.log(t).mean() - np.log(t).var(), np.log(np.log(t).std())])


@pytest.mark.parametrize("exact", [True, False])
def test_a_users_lognormal_gives_the_built_in_fit(veteran, exact):
    def log_survival(t, lp, s):
        z = (np.log(t) - lp) / np.exp(s)
        return special.log_ndtr(-z) if exact else stats.norm.logsf(z)

    def log_density(t, lp, s):
        z = (np.log(t) - lp) / np.exp(s)
        return (
            (-(z**2) / 2 - np.log(2 * np.pi) / 2 if exact else stats.norm.logpdf(z)) - s - np.log(t)
        )

    shape = {"parameters": {"s": 0}, "effect": "time"}
    mine = sf.Distribution("Mine", log_density, log_survival, **shape)
    fit, ref = (
        sf.survreg("Surv(time, status) ~ karno", veteran, dist=d) for d in (mine, "lognormal")
    )
    close(fit.params, ref.params)
    close(fit.time_ratios(), ref.time_ratios(), 1e-6)
    for kind in ("mean", "quantile"):
        close(*(f.get_prediction(veteran[:2], kind) for f in (fit, ref)), 1e-6)
    wrong = sf.Distribution(
        "Bad", lambda t, *p: log_density(t, *p) + np.log(t), log_survival, **shape
    )
    with pytest.raises(sf.OptionError, match="not the density"):
        sf.survreg("Surv(time, status) ~ karno", veteran, dist=wrong)


def test_derivatives_of_pickled_blocks_add_to_the_whole():
    model = sf.SurvReg.from_formula(f"{EVERY_KIND} ~ x + strata(s)", every_kind(), cure="~ z")
    spec, block = pickle.loads(pickle.dumps((model._spec, model._block_columns)))
    a, b = (
        likelihood.evaluate(spec, block[rows], model._starting_values)
        for rows in (slice(5), slice(5, None))
    )
    for name in ("loglik", "score", "information"):
        close(getattr(a, name) + getattr(b, name), getattr(model._at_start, name), 1e-12)


def test_starting_from_a_sample_changes_nothing(monkeypatch):
    data = draw("weibull", 2000, np.random.default_rng(0))
    data["rare"] = data.index == data.index[data.status][7]
    whole = sf.survreg("Surv(time, status) ~ x + rare", data)
    monkeypatch.setattr(search, "SAMPLE_SIZE", 100)
    sampled = sf.survreg("Surv(time, status) ~ x + rare", data)
    close(sampled.summary_frame(), whole.summary_frame(), 1e-6)
    close(sampled.llnull, whole.llnull)


def test_a_vanishing_cured_fraction_costs_no_digits():
    formula, data = f"{EVERY_KIND} ~ x", every_kind()
    expected = sf.SurvReg.from_formula(formula, data).loglike([0, 0.4, -1])
    close(sf.SurvReg.from_formula(formula, data, cure="~ 1").loglike([0, 0.4, -1, -1e25]), expected)
