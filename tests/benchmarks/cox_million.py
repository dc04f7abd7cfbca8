"""Formula to standard errors on 1,000,000 tied rows by 20 covariates, beside PyPI's `survival`."""

import time

import numpy as np
import pandas as pd
from survival import r as peer

import survform as sf

rng = np.random.default_rng(0)
n, p = 1_000_000, 20
data = pd.DataFrame(rng.normal(size=(n, p)), columns=[f"x{k}" for k in range(p)])
formula = "Surv(t, d) ~ " + " + ".join(data)
event = 365 * rng.weibull(1.5, n) * np.exp(-data.to_numpy() @ np.linspace(-0.2, 0.2, p) / 1.5)
censor = rng.exponential(800, n)
data = data.assign(t=np.ceil(np.minimum(event, censor)), d=(event <= censor).astype(int))
sf.coxph(formula, data.head(500))

clock = time.perf_counter()
ours = sf.coxph(formula, data)
ours.bse.to_numpy()
our_time, clock = time.perf_counter() - clock, time.perf_counter()
theirs = peer.coxph(formula, data)
their_time = time.perf_counter() - clock
np.testing.assert_allclose(ours.params, np.ravel(theirs.coefficients), rtol=1e-6)
print(f"survform {our_time:.2f} s, survival {their_time:.2f} s: {their_time / our_time:.1f} times")
