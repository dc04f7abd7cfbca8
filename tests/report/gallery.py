"""Awkward figures. To look at them: python -m tests.report.gallery FOLDER [NAME ...]"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot

import survform as sf

Y = "Surv(t, d) ~ "
LONG = [
    "Pembrolizumab plus platinum chemotherapy",
    "Chimiothérapie néoadjuvante à forte dose",
    "Best supportive care, costing $5 to $10k",
    "Åtgärd utan läkemedel (öppen uppföljning)",
    "_Watchful waiting with quarterly imaging",
    "Radiothérapie stéréotaxique hypofractionnée",
]
FIGURES = {}


def figure(draw):
    FIGURES[draw.__name__] = lambda: np.ravel(draw())[0].figure
    return draw


def trial(arms, n=600):
    random = np.random.default_rng(1)
    names = [f"Site {k + 1}" for k in range(arms)] if isinstance(arms, int) else arms
    arm, age = np.arange(n) % len(names), random.normal(60, 10, n).round()
    rate = np.exp(1.2 * arm / len(names) + (age - 60) / 30) / 900
    time, end = random.exponential(1 / rate), random.uniform(300, 1500, n)
    data = pd.DataFrame({"t": np.minimum(time, end).round() + 1, "d": time < end, "age": age})
    cause = pd.Categorical.from_codes(data.d * random.integers(1, 3, n), ["no", "Relapse", "Death"])
    sex = random.choice(["Female", "Male"], n)
    return data.assign(arm=pd.Categorical.from_codes(arm, names), sex=sex, cause=cause)


@figure
def one_group():
    return sf.survfit(Y + "1", trial(1)).plot(median=True, percent=True, breaks=250)


@figure
def two_groups_in_black():
    table = ["n_risk", "n_event", "n_censor"]
    curves = sf.survfit(Y + "arm", trial(2))
    return curves.plot(colors="black", pvalue=True, table=table, labels=["Placebo", "Active"])


@figure
def three_long_names():
    return sf.survfit(Y + "arm", trial(LONG[:3])).plot(pvalue=True, median=True)


@figure
def six_long_names_and_wide_counts():
    curves = sf.survfit(Y + "arm", trial(LONG).assign(w=12345), weights=sf.Counts("w"))
    return curves.plot(pvalue=True, labels=LONG)


@figure
def twenty_one_groups():
    return sf.survfit(Y + "arm", trial(21)).plot(pvalue=True, at_risk=[0, 500, 1000], censor=False)


@figure
def panels():
    curves = sf.survfit(Y + "arm + sex", trial(LONG[:2]))
    return curves.plot(by="sex", pvalue=True, labels=LONG[:2], fun="event")


@figure
def beside_a_forest():
    _, (left, right) = pyplot.subplots(1, 2)
    data = trial(["Placebo", "Fée $1$"])
    sf.coxph(Y + "arm + age", data).plot_forest(ax=left)
    return sf.survfit(Y + "arm", data).plot(ax=right, pvalue=True)


@figure
def in_a_users_grid():
    _, axes = pyplot.subplots(2, 2, figsize=(11, 9), layout="constrained")
    data = trial(LONG[:3])
    sf.survfit(Y + "arm", data).plot(ax=axes[0, 0], pvalue=True).set_title("Overall survival")
    sf.survfit(Y + "arm", trial(21)).plot(ax=axes[0, 1], censor=False)
    sf.cuminc("Surv(t, cause) ~ sex", data).plot(ax=axes[1, 0], pvalue=True, at_risk=True)
    sf.coxph(Y + "arm + sex + age", data).plot_forest(ax=axes[1, 1]).set_title("Adjusted ratios")
    return axes


@figure
def other_scales():
    figure, axes = pyplot.subplots(2, 3, figsize=(12, 7))
    data = trial(2)
    curves, fit = sf.survfit(Y + "arm", data), sf.survreg(Y + "sex + age", data)
    curves.plot(ax=axes[0, 0], fun="hazard", at_risk=False)
    fit.survfit({"sex": "Male", "age": [50, 70]}).plot(ax=axes[0, 1], fun="hazard")
    curves.plot(ax=axes[0, 2], fun="cloglog", at_risk=True)
    band = {"method": "hw", "t_lower": 100, "t_upper": 600, "conf_type": "log"}
    curves.plot(ax=axes[1, 0], ci=band, tail="exponential", xlim=(0, 3000), at_risk=False)
    causes = sf.cuminc("Surv(t, cause) ~ 1", data)
    for fun in ("event", "conditional", "one_minus_km"):
        causes.plot(ax=axes[1, 1], fun=fun, states="Relapse", labels=[fun], ci=False)
    sf.coxph(Y + "arm + age", data).adjusted_curves("arm").plot(ax=axes[1, 2], fun="log")
    figure.tight_layout()
    return axes


@figure
def six_groups_of_two_causes():
    return sf.cuminc("Surv(t, cause) ~ arm", trial(6)).plot(pvalue=True, percent=True, at_risk=True)


@figure
def stacked():
    states = sf.survfit("Surv(t, cause) ~ arm", trial(LONG[:2]))
    return states.plot(stacked=True, percent=True, xlim=(0, 1200))


@figure
def splines_and_interactions():
    fit = sf.coxph(Y + "arm * sex + ns(age, 3)", trial(LONG[:2]))
    return fit.plot_forest(counts=True, labels={"arm": "Treatment", "age": "Age"}, xlim=(0.7, 2))


@figure
def models_side_by_side():
    crude = sf.coxph(Y + "arm", trial(LONG))
    fits = crude, crude.update(". ~ . + sex"), crude.update(". ~ . + sex + age")
    return sf.compare(*fits, names=["Crude", "With sex", "With sex and age"], counts=True).plot()


@figure
def diagrams():
    _, axes = pyplot.subplots(2, 2, figsize=(11, 7), layout="constrained")
    sf.statefig(sf.survfit("Surv(t, cause) ~ 1", trial(1)), ax=axes[0, 0])
    names = ["Healthy", "Rémission complète, $1 a day", "Death"]
    sf.statefig(pd.DataFrame([[0, 1150, 86], [40, 0, 703], [0, 0, 0]], names, names), ax=axes[0, 1])
    onwards = np.triu(np.arange(25).reshape(5, 5) * 7, 1)
    sf.statefig([1, 3, 1], pd.DataFrame(onwards, LONG[:5], LONG[:5]), ax=axes[1, 0])
    return sf.coxph(Y + "age + strata(arm)", trial(3)).plot_baseline_ratio(ax=axes[1, 1])


if __name__ == "__main__":
    from tests.report.overlaps import faults

    for name in sys.argv[2:] or FIGURES:
        made = FIGURES[name]()
        print(name, faults(made)[:8])
        made.savefig(Path(sys.argv[1]) / f"{name}.png")
        pyplot.close(made)
