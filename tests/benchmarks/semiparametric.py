"""CPU seconds of the models for hazards that are not proportional, standard errors included.

python tests/benchmarks/semiparametric.py [rows]
"""

import sys
import time

import numpy as np
import pandas as pd

import survform as sf

FORMULA = "Surv(t, d) ~ x0 + x1 + x2 + x3 + x4"
FITS = {
    "aareg": lambda data: sf.aareg(FORMULA, data).to_frame(),
    "aareg, clusters": lambda data: sf.aareg(FORMULA, data, cluster="c").to_frame(),
    "addreg": lambda data: sf.addreg(FORMULA, data),
    "aftreg, Gehan": lambda data: sf.aftreg(FORMULA, data),
    "aftreg, Buckley-James": lambda data: sf.aftreg(FORMULA, data, method="buckley-james"),
    "aftreg and a curve": lambda data: sf.aftreg(FORMULA, data).survfit(data.head(1)),
    "ahreg": lambda data: sf.ahreg(FORMULA, data),
    "crq, quartiles": lambda data: sf.crq(FORMULA, data),
    "mrlreg": lambda data: sf.mrlreg(FORMULA, data, link="log", tau=3),
    "rmstreg": lambda data: sf.rmstreg(FORMULA, data, tau=3),
    "discretereg, 30 periods": lambda data: sf.discretereg(
        FORMULA, data.assign(t=np.minimum(np.ceil(10 * data.t), 30))
    ),
}


def sample(n):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 5))
    event = np.exp(x @ [0.3, -0.2, 0.1, 0.0, 0.2] + 0.4 * rng.logistic(size=n))
    censoring = rng.exponential(4, n)
    data = pd.DataFrame(x).add_prefix("x")
    return data.assign(t=np.minimum(event, censoring), d=event <= censoring, c=np.arange(n) // 4)


if __name__ == "__main__":
    data = sample(int(sys.argv[1]) if len(sys.argv) > 1 else 10_000)
    for name, fit in FITS.items():
        fit(data.head(1000))  # imports
        start = time.process_time()
        fit(data)
        print(f"{name:26}{time.process_time() - start:7.2f}", flush=True)
