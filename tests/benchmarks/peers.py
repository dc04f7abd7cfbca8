"""survform beside its peers, from formula to standard errors, with their answers checked.

    pip install survival lifelines comprisk     # and R with its survival package
    python -m tests.benchmarks.peers [word]     # only the jobs whose name holds the word
    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python -m tests.benchmarks.peers --cpu

`--cpu` takes CPU time and not wall time, which suits a machine that is doing other work.

A peer that is not installed is left out, and so is one on a job where it takes minutes.
"""

import importlib.util
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import survform as sf
from tests.benchmarks.data import peak_bytes, sample, timed

CPU = "--cpu" in sys.argv
CLOCK = time.process_time if CPU else time.perf_counter


def ours(verb, formula, data, summary):
    result = getattr(sf, verb)(formula, data)
    if verb == "survfit":
        return result.at(365)["survival"].to_numpy()
    if summary:
        str(result.summary())
    return np.append(result.params, result.bse)


def survival(verb, formula, data):
    from survival import r

    fit = getattr(r, verb)(formula, data)
    return fit if verb == "survfit" else (fit.coefficients, fit.var, getattr(fit, "scale", None))


def lifelines(verb, formula, data):
    import lifelines

    if verb == "survfit":
        fits = [lifelines.KaplanMeierFitter().fit(g["t"], g["d"]) for _, g in data.groupby("arm")]
        return np.array([fit.predict(365) for fit in fits])
    fit = lifelines.CoxPHFitter().fit(data.drop(columns=["cause", "arm"]), "t", "d")
    return np.append(fit.params_, fit.standard_errors_)


def statsmodels(verb, formula, data):
    from statsmodels.duration.hazard_regression import PHReg

    terms = formula.partition("~")[2]
    fit = PHReg.from_formula(f"t ~ {terms}", data, status=data["d"], ties="efron").fit()
    return np.append(fit.params, fit.bse)


def comprisk(verb, formula, data):
    from comprisk import FineGrayRegression

    columns = {"time": data["t"].to_numpy(), "event": data["cause"].to_numpy()}
    fit = FineGrayRegression(robust_se=True).fit(data.filter(like="x").to_numpy(), **columns)
    return np.append(fit.coef_, fit.se_)


def numbers(answer):
    """The answer of the `survival` package in the others' form; reading it is not timed."""
    if isinstance(answer, np.ndarray):
        return answer
    if isinstance(answer, tuple):
        estimates, errors = np.ravel(answer[0]), np.sqrt(np.diag(answer[1]))
        return np.concatenate([estimates, np.log(np.ravel(answer[2] or [])), errors])
    ends = np.cumsum(list(answer.strata.values()))[:-1]
    curves = zip(
        np.split(np.array(answer.time), ends), np.split(np.array(answer.surv), ends), strict=True
    )
    return np.array([s[t <= 365][-1] for t, s in curves])


R_SCRIPT = """library(survival)
data <- as.data.frame(matrix(readBin("{path}", "double", {size}), ncol = {width}, byrow = TRUE))
names(data) <- strsplit("{names}", " ")[[1]]
formula <- {formula}
once <- function() sum(system.time(for (i in 1:{runs}) fit <<- {verb}(formula, data))[{clock}])
seconds <- min(replicate({rounds}, once())) / {runs}
answer <- if ("{verb}" == "survfit") summary(fit, times = 365)$surv else
  c(coef(fit), log(as.numeric(fit$scale)), sqrt(diag(fit$var)))
cat(format(c(seconds, answer), digits = 15))"""


def in_r(verb, formula, data):
    with tempfile.TemporaryDirectory() as folder:
        path, script, small = Path(folder, "data"), Path(folder, "job.R"), len(data) < 10_000
        data.to_numpy(float).tofile(path)
        shape = {"size": data.size, "width": data.shape[1], "names": " ".join(data)}
        counts = {"runs": 100 if small else 1, "rounds": 10 if small else 1}
        counts["clock"] = "1:2" if CPU else "3"
        script.write_text(R_SCRIPT.format(path=path, formula=formula, verb=verb, **shape, **counts))
        seconds, *answer = map(float, subprocess.check_output(["Rscript", script]).split())
    return seconds, np.array(answer)


MILLION = 1_000_000
JOBS = {
    "Cox, 1,000,000 x 20, tied": ("coxph", MILLION, 20, True, [survival, lifelines, in_r]),
    "Cox, 1,000,000 x 20, distinct": ("coxph", MILLION, 20, False, [survival, in_r]),
    "Cox, 1,000,000 x 20, tied, with summary": ("coxph", MILLION, 20, True, [survival]),
    "Cox, 100,000 x 100": ("coxph", 100_000, 100, True, [survival, lifelines, in_r]),
    "Cox, 300 x 4": ("coxph", 300, 4, True, [survival, lifelines, statsmodels, in_r]),
    "Kaplan-Meier, 1,000,000, distinct": (
        "survfit",
        MILLION,
        1,
        False,
        [survival, lifelines, in_r],
    ),
    "Weibull, 1,000,000 x 20": ("survreg", MILLION, 20, False, [survival, in_r]),
    "Fine-Gray, 100,000 x 10": ("crr", 100_000, 10, False, [comprisk]),
}


def run(name, verb, n, p, tied, peers):
    data, terms = sample(n, p, tied)
    formula = {"survfit": "Surv(t, d) ~ arm", "crr": f"Surv(t, cause) ~ {terms}"}
    job = verb, formula.get(verb, f"Surv(t, d) ~ {terms}"), data
    seconds, answer = timed(lambda: ours(*job, "summary" in name), 4, CLOCK)
    memory = peak_bytes(lambda: ours(*job, "summary" in name))
    print(f"{name}: {seconds:.4g} s, {memory / 1e6:.0f} MB ({memory / (8 * n * p):.2f} designs)")
    for peer in peers:
        if peer is in_r and shutil.which("Rscript"):
            theirs, found = in_r(*job)
        elif peer is not in_r and importlib.util.find_spec(peer.__name__):
            theirs, found = timed(lambda peer=peer: peer(*job), 4, CLOCK)
        else:
            continue
        np.testing.assert_allclose(numbers(found), answer, rtol=2e-3, atol=1e-5)
        gap = np.abs(numbers(found) - answer).max()
        label = "R" if peer is in_r else peer.__name__
        print(
            f"  {label:12}{theirs:8.4g} s {theirs / seconds:6.1f} times; within {gap:.0e}",
            flush=True,
        )


def import_seconds(module):
    code = f"import time; t = time.process_time(); import {module}; print(time.process_time() - t)"
    return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(3))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="lifelines")
    for name, job in JOBS.items():
        if "".join(word for word in sys.argv[1:] if word != "--cpu") in name:
            run(name, *job)
    for module in (
        "pandas",
        "survform",
        "survform.api.curves",
        "survform.api.cox",
    ):
        print(f"import {module}: {import_seconds(module):.3f} s")
