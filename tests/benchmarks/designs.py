"""CPU seconds of a million rows under each design: python -m tests.benchmarks.designs"""

import numpy as np

import survform as sf
from tests.benchmarks.cox import sample, timed

if __name__ == "__main__":
    rng, n = np.random.default_rng(1), 1_000_000
    data = sample(n).assign(layer=rng.integers(0, 100, n), psu=rng.integers(0, 20, n))
    data = data.assign(w=rng.uniform(1, 50, n), arm=data["x0"] + 2 * rng.normal(size=n) > 0)
    designs = {
        "a survey of 2,000 units": sf.Survey("w", "psu", "layer"),
        "a survey of rows in strata": sf.Survey("w", strata="layer"),
        "a propensity": sf.Propensity("arm ~ x0 + x1 + x2"),
    }
    jobs = [
        (sf.coxph, "Surv(t, d) ~ x0 + x1 + x2 + x3 + x4", {"robust": True}),
        (sf.survfit, "Surv(t, d) ~ arm", {"variance": "robust"}),
    ]
    for verb, formula, robust in jobs:
        verb(formula, data[:1000])
        cases = {"unweighted and robust": robust} | {k: {"weights": v} for k, v in designs.items()}
        for label, options in cases.items():
            timed(f"{verb.__name__}, {label}", lambda v=verb, f=formula, o=options: v(f, data, **o))
