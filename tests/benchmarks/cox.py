"""CPU seconds of the Cox workflow. Run from the project's root."""

import time

import numpy as np
import pandas as pd

import survform as sf


def sample(n, p=5, groups=1):
    rng = np.random.default_rng(0)
    x, group = rng.normal(size=(n, p)), np.arange(n) % groups
    rate = np.exp(0.3 * x[:, :5].sum(axis=1)) * rng.gamma(2, 0.5, groups)[group]
    data = pd.DataFrame(x).add_prefix("x").assign(t=rng.exponential(1 / rate), g=group)
    return data.assign(d=rng.random(n) < 0.7, month=np.minimum(np.ceil(12 * data.t), 24))


def timed(label, work):
    start = time.process_time()
    result = work()
    print(f"{label:58}{time.process_time() - start:7.2f}")
    return result


if __name__ == "__main__":
    right, big, small = " ~ x0 + x1 + x2 + x3 + x4", sample(100_000, groups=5000), sample(2000)
    plain, tied = "Surv(t, d)" + right, "Surv(month, d)" + right
    sf.coxph(plain, small)
    fit = timed("fit, 100,000 rows", lambda: sf.coxph(plain, big))
    timed("  dfbeta", lambda: fit.residuals("dfbeta"))
    timed("  cox_zph", lambda: sf.cox_zph(fit))
    timed("  survival with intervals", lambda: fit.get_prediction(big, "survival", [0.5, 1]))
    timed("  medians", lambda: fit.predict(big, "quantile"))
    for term in ("pspline(x0)", "tvc(x0, breaks = c(0.5, 1))", "x0 + frailty(g)"):
        timed(f"  {term}", lambda term=term: fit.update(f". ~ . - x0 + {term}"))
    timed("  Firth", lambda: fit.update(firth=True))
    timed("  marginal ties, 24 times", lambda: sf.coxph(tied, big, ties="marginal"))
    timed("  clogit, 5,000 sets", lambda: sf.clogit(f"d {right} + strata(g)", big))
    timed("exact ties, 2,000 rows, 24 times", lambda: sf.coxph(tied, small, ties="exact"))
    timed("smooth tvc, 2,000 rows", lambda: sf.coxph("Surv(t, d) ~ tvc(x0) + x1", small))
    wide = sf.CoxPH.from_formula("Surv(t, d) ~ . - g - month", sample(300, 1000))
    timed("cross-validated lasso, 300 rows, 1,000 columns", wide.regularization_path)
