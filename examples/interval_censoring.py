"""What goes wrong when the date of a visit is taken for the date of the event.

The two arms have the same survival, with a median of 8 months. One is examined about every 2
months and the other about every 8.
"""

import numpy as np
import pandas as pd

import survform as sf

rng, n = np.random.default_rng(1), 1000
rarely = rng.integers(0, 2, n)
event = 8 * (rng.exponential(size=n) / np.log(2)) ** (1 / 1.5)
visits = np.cumsum(rng.uniform(0.2, 1.8, (n, 30)), axis=1) * np.where(rarely, 8, 2)[:, None]
visits[visits > 36] = np.nan
trial = pd.DataFrame(
    {
        "seen": np.where(rarely, "rarely", "often"),
        "last_clear": np.where(visits < event[:, None], visits, 0).max(axis=1),
        "first_found": np.where(visits >= event[:, None], visits, np.inf).min(axis=1),
    }
)
trial["found"] = np.isfinite(trial["first_found"])
trial["visit"] = trial["first_found"].where(trial["found"], trial["last_clear"])

analyses = {
    "The visit as the event": "Surv(visit, found) ~ seen",
    "The interval between visits": "Surv(last_clear, first_found, type='interval2') ~ seen",
}
for name, formula in analyses.items():
    print(f"\n{name} (true medians 8, true hazard ratio 1)")
    print(sf.survfit(formula, trial).median().round(1).to_string(index=False))
    print(sf.coxph(formula, trial).hazard_ratios().round(3))

# The visits differ between the arms, so the permutation variance is not valid: use the score test.
print(sf.survdiff(formula, trial, variance="information"))
