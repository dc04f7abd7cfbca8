"""The cross-validated lasso on 10,000 rows by 100 covariates, beside glmnet. Times are CPU seconds.

    python -m tests.benchmarks.lasso [rows]     # glmnet is left out if R does not have it

Both get the same ten folds and the same penalties.
"""

import sys

import numpy as np

import survform as sf
from tests.benchmarks.data import sample
from tests.benchmarks.genes import beside_glmnet
from tests.benchmarks.mixed import cpu


def main(n=10_000):
    data = sample(n, 100)[0].drop(columns=["cause", "arm"])
    data = data[["t", "d", *data.columns[:-2]]]

    def job(rows):
        model = sf.CoxPH.from_formula("Surv(t, d) ~ .", rows)
        return model.regularization_path(folds=np.arange(len(rows)) % 10)

    sf.CoxPH.from_formula("Surv(t, d) ~ x0", data[:100]).regularization_path(3)  # the imports
    seconds, path = cpu(lambda: job(data))
    print(f"lasso, {len(path.table)} penalties, 10 folds: {seconds:.2f} s")
    beside_glmnet(data, path, seconds)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
