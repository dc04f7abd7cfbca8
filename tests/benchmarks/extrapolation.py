"""CPU seconds to fit the models of an extrapolation, beside R's flexsurv if it is installed.

python -m tests.benchmarks.extrapolation [rows]
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import survform as sf

X = "age + stage + arm"
# Each job's right-hand side and options, and the same call in R.
JOBS = {
    "Weibull, excess": (
        X,
        {"bhazard": "rate"},
        f"flexsurvreg(y ~ {X}, dist='weibull', bhazard=rate",
    ),
    "generalized gamma": (X, {"dist": "gengamma"}, f"flexsurvreg(y ~ {X}, dist='gengamma'"),
    "spline, excess": (
        X,
        {"dist": "spline", "bhazard": "rate"},
        f"flexsurvspline(y ~ {X}, k=2, bhazard=rate",
    ),
    "spline, tvc": (
        "age + stage + tvc(arm, df=2)",
        {"dist": "spline"},
        f"flexsurvspline(y ~ {X} + gamma1(arm), k=2",
    ),
}


def registry(n):
    """Deaths from a Weibull excess hazard, or from a constant one that depends on age."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"age": rng.normal(size=n), "stage": rng.integers(3, size=n)})
    data["arm"] = np.arange(n) % 2
    data["rate"] = 0.02 * np.exp(0.8 * data["age"])
    scale = 8 * np.exp(0.3 * data["arm"] - 0.4 * data["stage"] - 0.1 * data["age"])
    death = np.minimum(scale * rng.weibull(0.9, n), rng.exponential(1 / data["rate"]))
    censor = rng.uniform(2, 10, n)
    return data.assign(t=np.minimum(death, censor), d=1 * (death < censor))


def in_flexsurv(call, path):
    """The seconds and the log likelihood, or NaN if R or flexsurv is not installed."""
    script = (
        f"library(flexsurv); rows <- read.csv('{path}'); rows$y <- Surv(rows$t, rows$d); "
        f"spent <- system.time(fit <- {call}, data=rows)); "
        "cat(sum(spent[1:2]), format(fit$loglik, digits=12))"
    )
    if shutil.which("Rscript") is None:
        return np.nan, np.nan
    run = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=False)
    return (np.nan, np.nan) if run.returncode else tuple(map(float, run.stdout.split()[-2:]))


if __name__ == "__main__":
    data = registry(int(sys.argv[1]) if len(sys.argv) > 1 else 20_000)
    sf.survreg("Surv(t, d) ~ arm", data.head(500))  # the first fit imports the package
    print(f"{'':20}{'survform':>9}{'flexsurv':>9}{'ratio':>7}  log likelihood gained")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "rows.csv").as_posix()
        data.to_csv(path, index=False)
        for name, (right, options, call) in JOBS.items():
            start = time.process_time()
            fit = sf.survreg(f"Surv(t, d) ~ {right}", data, **options)
            assert fit.bse.notna().all()
            ours = time.process_time() - start
            theirs, loglik = in_flexsurv(call, path)
            print(f"{name:20}{ours:9.3f}{theirs:9.2f}{theirs / ours:7.0f}  {fit.llf - loglik:.2g}")
