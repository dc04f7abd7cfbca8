"""300 rows by 20,000 genes: screening and the lasso, beside their peers. Times are CPU seconds.

    pip install survival     # and R with glmnet
    python -m tests.benchmarks.genes [screening | lasso]

A peer that is not installed is left out.
"""

import importlib.util
import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import survform as sf
from tests.benchmarks.mixed import cpu

ROWS, GENES = 300, 20_000
R_SCRIPT = """if (!suppressMessages(require(glmnet, quietly = TRUE))) quit()
m <- matrix(readBin("{path}", "double", {size}), {rows}, byrow = TRUE)
used <- system.time(fit <- cv.glmnet(m[, -(1:2)], survival::Surv(m[, 1], m[, 2]), family = "cox",
  lambda = c({alphas}), standardize = FALSE, foldid = rep(1:10, length = {rows})))
cat(format(c(sum(used[1:2]), fit$lambda.min, coef(fit, s = "lambda.min")[, 1]), digits = 12))"""


def genome():
    """Ten of the genes matter, and about a third of the rows are censored."""
    rng = np.random.default_rng(0)
    genes = pd.DataFrame(rng.normal(size=(ROWS, GENES))).add_prefix("gene")
    event, end = (
        rng.exponential(np.exp(-genes.iloc[:, :10].sum(axis=1) / 2)),
        rng.exponential(3, ROWS),
    )
    outcome = pd.DataFrame({"t": np.minimum(event, end), "d": (event <= end) * 1})
    return outcome.assign(age=rng.normal(60, 10, ROWS), sex=rng.integers(2, size=ROWS)), genes


def screening(people, genes):
    sf.screen("Surv(t, d) ~ 1", people, genes.iloc[:, :5])  # the imports
    for terms in ("1", "age + sex"):
        seconds, table = cpu(lambda t=terms: sf.screen(f"Surv(t, d) ~ {t}", people, genes))
        print(f"screen, ~ {terms}: {seconds:.2f} s")
        if not importlib.util.find_spec("survival"):
            continue
        from survival import r

        # The peer's quickest loop: plain arrays, and only the columns that it needs.
        columns = {
            name: people[name].to_numpy() for name in ["t", "d", *terms.split(" + ")] if name != "1"
        }

        def loop(formula=f"Surv(t, d) ~ {terms} + x", columns=columns):
            fits = (r.coxph(formula, columns | {"x": x}) for x in genes.to_numpy().T)
            return np.array(
                [(np.ravel(f.coefficients)[-1], np.ravel(f.var)[-1] ** 0.5) for f in fits]
            )

        theirs, found = cpu(loop)
        gap = np.abs(found - table[["estimate", "std_err"]].to_numpy()).max()
        assert gap < 1e-5
        print(f"  survival, looped: {theirs:.1f} s, {theirs / seconds:.1f} times; within {gap:.0e}")


def lasso(people, genes):
    data = people[["t", "d"]].join(genes)

    def job():
        model = sf.CoxPH.from_formula("Surv(t, d) ~ .", data)
        path = model.regularization_path(folds=np.arange(ROWS) % 10)
        return path, path.best()

    seconds, (path, _) = cpu(job)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )
    print(f"lasso, {len(path.table)} penalties, 10 folds: {seconds:.1f} s; peak {peak:.2f} GB")
    beside_glmnet(data, path, seconds)


def beside_glmnet(data, path, seconds):
    """Time glmnet on the penalties of `path`, and check its choice. `data` begins with t and d."""
    if not shutil.which("Rscript"):
        return
    with tempfile.TemporaryDirectory() as folder:
        data.to_numpy(float).tofile(file := Path(folder, "data"))
        alphas = ",".join(map(repr, path.table["alpha"].tolist()))
        text = R_SCRIPT.format(path=file, size=data.size, rows=len(data), alphas=alphas)
        (script := Path(folder, "job.R")).write_text(text)
        found = np.array(subprocess.check_output(["Rscript", script]).split(), float)
    if len(found):
        np.testing.assert_allclose(path.alpha_min, found[1])
        gap = np.abs(path.best().params - found[2:]).max()
        assert gap < 5e-3
        print(f"  glmnet: {found[0]:.1f} s, {found[0] / seconds:.1f} times; within {gap:.0e}")


if __name__ == "__main__":
    for job in (screening, lasso):
        if "".join(sys.argv[1:]) in job.__name__:
            job(*genome())
