"""A simulated trial in which surgery harms early and helps later, so that the curves cross."""

import numpy as np
import pandas as pd

import survform as sf

rng = np.random.default_rng(1)
n = 600
surgery = np.arange(n) % 2 == 1

# The hazard is 0.4 a year on drugs. After surgery it is 1.0 for six months, and then 0.2.
exposure = rng.exponential(size=n)
after_surgery = np.where(exposure < 0.5, exposure, 0.5 + (exposure - 0.5) / 0.2)
death = np.where(surgery, after_surgery, exposure / 0.4)
closing = rng.uniform(3, 6, n)
trial = pd.DataFrame({"years": np.minimum(death, closing), "died": death < closing})
trial["arm"] = np.where(surgery, "surgery", "drugs")

formula = "Surv(years, died) ~ arm"
curves = sf.survfit(formula, trial)
print(curves, sf.median_followup("Surv(years, died) ~ 1", trial), sep="\n\n")
print("\nSmoothed hazards\n", curves.hazard([0.25, 1.5, 3], bandwidth=0.5).round(3))

# In the log-rank and Pepe-Fleming tests, the early harm and the late benefit cancel.
print("\nP-values")
for function in (sf.survdiff, sf.pepe_fleming, sf.renyi_test, sf.maxcombo):
    test = function(formula, trial)
    print(f"  {test.name:40}{test.pvalue:.2g}")

# A test says that the arms differ. Differences in survival and in the RMST say by how much.
for measure, years in [("survival", 0.5), ("survival", 5), ("rmst", 5)]:
    contrast = curves.compare(measure, years)[["difference", "lower", "upper", "pvalue"]]
    print(f"\nSurgery minus drugs: {measure}, {years} years\n", contrast.round(3))
