"""Screening equals separate fits, and the lasso takes more columns than any matrix could."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.support import close, messy_sample

DATA = messy_sample(120)
RNG = np.random.default_rng(1)
GENES = pd.DataFrame(
    {
        "normal": RNG.normal(size=120),
        "far off": 1e6 + DATA["x"] + RNG.normal(size=120),
        "skewed": np.exp(2 * RNG.normal(size=120)),
        "gappy": np.where(RNG.random(120) < 0.3, np.nan, RNG.normal(size=120)),
        "flag": RNG.random(120) < 0.3,
    }
)
BOTH = DATA.join(GENES)


def separately(formula, name, test, **options):
    fit = sf.coxph(f"{formula} + `{name}`", BOTH, **options)
    pvalue = getattr(fit, f"{test}_test")(terms=[name]).pvalue
    ratios = fit.hazard_ratios().iloc[-1]
    return [fit.nobs, fit.params.iloc[-1], fit.bse.iloc[-1], pvalue, *ratios.iloc[:3]]


@pytest.mark.filterwarnings("ignore:.*rare or skewed")
@pytest.mark.parametrize("test", ["wald", "lr", "score"])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(stop, d) ~ 1", {}),
        ("Surv(stop + w / 10, d) ~ x", {"subset": "c > 2"}),
        ("Surv(start, stop, d) ~ x + g + strata(s) + offset(z)", {"weights": "k"}),
        ("Surv(stop, d) ~ x", {"ties": "breslow", "weights": "k"}),
    ],
)
def test_screen_equals_separate_fits(formula, options, test):
    got = sf.screen(formula, DATA, GENES, test, **options)
    want = [separately(formula, name, test, **options) for name in GENES]
    close(got.drop(columns="qvalue"), want, 1e-6)


@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("x + strata(s)", {"cluster": "c"}),
        ("x", {"weights": "w"}),
        ("x", {"ties": "exact"}),
        ("x + frailty(g, theta = 0.5)", {}),
    ],
)
def test_screen_equals_separate_robust_exact_and_frailty_fits(right, options):
    formula, names = f"Surv(start, stop, d) ~ {right}", ["normal", "gappy"]
    got = sf.screen(formula, BOTH, names, **options).drop(columns="qvalue")
    close(got, [separately(formula, name, "wald", **options) for name in names], 1e-6)


def variants():
    """Variants of five carriers: the earliest events, some in the middle, and some with a gap."""
    rank = DATA["stop"].where(DATA["d"] == 1).rank(method="first")
    table = {"early": rank.isin([1, 2, 4, 6, 30]), "middling": rank.isin([9, 20, 31, 42, 53])}
    table = pd.DataFrame(table).astype(float)
    return table.assign(gappy=table["early"].where(rank % 7 != 0), normal=GENES["normal"])


@pytest.mark.parametrize(
    ("right", "options"),
    [("1", {}), ("x + strata(s)", {}), ("x", {"ties": "exact"})],
)
def test_by_default_a_rare_variant_gets_the_likelihood_ratio_and_its_interval(right, options):
    formula, table = f"Surv(stop, d) ~ {right}", variants()
    more = pd.DataFrame(RNG.normal(size=(120, 12))).add_prefix("other")
    got = sf.screen(formula, DATA, table.join(more), **options)

    def wanted(name, test, method):
        fit = sf.coxph(f"{formula} + {name}", DATA.join(table), **options)
        pvalue = getattr(fit, f"{test}_test")(terms=[name]).pvalue
        return [pvalue, *np.exp(fit.conf_int(method=method).loc[name])]

    want = [wanted(name, "lr", "profile") for name in ("early", "middling", "gappy")]
    want.append(wanted("normal", "wald", "wald"))
    close(got.loc[list(table), ["pvalue", "lower", "upper"]], want, 1e-5)


@pytest.mark.parametrize(
    ("options", "remedy"),
    [({"test": "wald"}, "test='lr'"), ({"test": "score"}, "test='lr'"), ({"cluster": "c"}, "add")],
)
def test_other_tests_of_a_rare_variant_name_it(options, remedy):
    with pytest.warns(sf.SurvformWarning, match=f"too small: 'early'. .*{remedy}"):
        sf.screen(
            "Surv(stop, d) ~ 1",
            DATA,
            variants()[["early", "normal"]].join(GENES["flag"]),
            **options,
        )


def test_a_variant_without_events_has_an_upper_limit():
    never = (DATA["d"] == 0) & (DATA["d"].eq(0).cumsum() <= 3)
    data = DATA.assign(never=1.0 * never)
    with pytest.warns(sf.SurvformWarning, match="infinite"):
        row = sf.screen("Surv(stop, d) ~ 1", data, variants().join(data["never"])).loc["never"]
    # By definition, the likelihood at the limit is 3.84 / 2 below that without the carriers.
    at_limit = sf.coxph(f"Surv(stop, d) ~ offset(never * {np.log(row['upper'])})", data)
    best = sf.coxph("Surv(stop, d) ~ 1", data[~never])
    close([row["lower"], 2 * (best.llf - at_limit.llf)], [0, 3.841459], 1e-4)


def test_odd_columns_are_named_and_do_not_count_among_the_tests():
    odd = {"same": 3.0, "empty": np.nan, "twice": 2 * DATA["x"], "vast": np.inf}
    table = GENES.assign(**odd, never=1 - DATA["d"], g=DATA["g"])
    with pytest.warns(sf.SurvformWarning) as caught:
        got = sf.screen("Surv(stop, d) ~ x", DATA, table)
    messages = " ".join(str(warning.message) for warning in caught)
    assert all(name in messages for name in [*odd, "never", "infinite"])
    assert got.loc[list(odd), ["estimate", "pvalue", "qvalue"]].isna().all(axis=None)
    assert np.isnan(got.loc["g", "estimate"])
    close(got.loc["g", "pvalue"], separately("Surv(stop, d) ~ x", "g", "wald")[3])
    p = got["pvalue"].dropna().sort_values()
    q = [min(len(p) * p.iloc[j] / (j + 1) for j in range(i, len(p))) for i in range(len(p))]
    close(got.loc[p.index, "qvalue"], q)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        (["nomal"], {}, "no column 'nomal'"),
        ([], {}, "empty"),
        (3, {}, "list of names"),
        (["flag", "flag"], {}, "more than once"),
        (GENES.T, {}, "transpose"),
        (GENES[::-1], {}, "index"),
        (["gappy"], {"missing": "raise"}, "missing in .gappy"),
    ],
)
def test_screen_refuses_columns_that_it_cannot_read(columns, options, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.screen("Surv(stop, d) ~ x", BOTH, columns, **options)


def test_the_lasso_is_optimal_on_more_columns_than_the_limit_in_little_memory():
    x = np.random.default_rng(2).normal(size=(40, 5200))
    data = pd.DataFrame(x).add_prefix("a_gene_with_a_name_as_long_as_a_probe_")
    data = data.assign(t=np.exp(-x[:, 0] - x[:, 1]))
    model = sf.CoxPH.from_formula("Surv(t) ~ .", data)
    with pytest.raises(sf.DataError, match="5,200 coefficients.*lasso"):
        model.fit()
    tracemalloc.start()
    path = model.regularization_path([0.5, 0.4, 0.3], folds=3)
    fit = path.best()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5200**2  # an eighth of one square matrix
    # The conditions of Karush, Kuhn and Tucker, with the score from its definition.
    beta = fit.params.to_numpy()
    risks = (data["t"].to_numpy() >= data[["t"]].to_numpy()) * np.exp(x @ beta)
    score = (x - risks @ x / risks.sum(axis=1, keepdims=True)).mean(axis=0)
    close(score[beta != 0], path.alpha_min * np.sign(beta[beta != 0]), 1e-6)
    assert beta.any() and np.abs(score[beta == 0]).max() <= path.alpha_min
    assert len(saved := pickle.dumps(fit)) < 5200**2
    cumhaz = np.exp(x[:2] @ beta) * ((data["t"] <= 1) / risks.sum(axis=1)).sum()
    close(pickle.loads(saved).survfit(data[:2]).at(1)["survival"], np.exp(-cumhaz))


def test_a_wide_fit_can_be_updated(monkeypatch):
    monkeypatch.setattr("survform.models.cox.penalized.regularized._WIDE", 1)
    small = sf.CoxPH.from_formula("Surv(stop, d) ~ x + z", BOTH, weights="k").fit_regularized(0.01)
    large = sf.CoxPH.from_formula("Surv(stop, d) ~ x + z + normal", BOTH, weights="k")
    close(small.update(". ~ . + normal", alpha=0.02).params, large.fit_regularized(0.02).params)


def test_a_level_for_intervals_is_not_taken_silently_for_a_penalty():
    fit = sf.CoxPH.from_formula("Surv(stop, d) ~ x + z", BOTH).fit_regularized(0.01)
    with pytest.warns(sf.SurvformWarning, match="update"):
        fit.summary(alpha=0.1)
