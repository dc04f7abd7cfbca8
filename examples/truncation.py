"""Right truncation, double truncation and length bias, each against an analysis that ignores it."""

import numpy as np
import pandas as pd

import survform as sf

# AIDS after transfusion: a case is on record only if diagnosed within 8 years of April 1978.
aids = sf.datasets.load("aids").query("adult == 1")
formula = "Surv(induct, right_trunc=8 - infect) ~ 1"
print(sf.survfit(formula, aids))
print("Median if truncation is ignored:", aids["induct"].median(), end="\n\n")
print(sf.tsai_test(formula, aids), end="\n\n")

# One simulated population, sampled in two ways.
rng = np.random.default_rng(0)
people = pd.DataFrame({"t": rng.gamma(4, size=3000), "since_onset": rng.uniform(0, 15, 3000)})
people["opens"] = rng.triangular(-4, -4, 12, 3000)
print(f"True median: {people['t'].median():.2f}")

registry = people.query("opens < t <= opens + 4")
curve = sf.survfit("Surv(t, left_trunc=opens, right_trunc=opens + 4) ~ 1", registry)
print(f"\nA registry open for 4 years, ignoring its window: {registry['t'].median():.2f}")
print(curve.median().round(2).to_string(index=False))

prevalent = people.query("t > since_onset")
curve = sf.survfit("Surv(t) ~ 1", prevalent, length_biased=True)
print(f"\nA survey of prevalent cases, ignoring length bias: {prevalent['t'].median():.2f}")
print(curve.median().round(2).to_string(index=False))
