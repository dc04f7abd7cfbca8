"""Requests that are too large, run as a script under a cap on memory.

It prints, as JSON, how each request ended and the CPU seconds that it took.
"""

import json
import resource
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd

import survform as sf
from tests.properties.verbs import CASES, CAUSES, STATES, sample

SMALL = sample()
LARGE = sample(0, 20_000).assign(t=lambda d: d["t"] + d["w"] / 4, f=lambda d: d["id"] // 2 * 1.0)
WIDE = SMALL.join(pd.DataFrame(np.ones((60, 40))).add_prefix("v"))
MANY = np.linspace(0.01, 0.99, 1_000_000)

FORMULAS = [
    "x + " * 60_000 + "x",
    "(" * 5000 + "x" + ")" * 5000,
    "-" * 5000 + "x",
    "I(" + "x^" * 5000 + "x)",
    "*".join(f"v{k}" for k in range(40)),
    ".^40",
    '\\"' * 90_000,
    "bs(x, degree=1e6)",
    "I(x %in% 1:1e11)",
    "cut(x, seq(0, 1, 1e-12))",
    "cut(x, 1e9)",
    "poly(x, 1e6)",
    "ns(x, df=1e9)",
    "pspline(x, nterm=1e9)",
    "tvc(x, df=1e9)",
    "factor(id):factor(c):factor(cap):factor(o)",
    "I(x %in% c(" + "1:1e6, " * 2000 + "1))",
]


def requests():
    """The name of each request, and the call that makes it."""
    for case in CASES:
        for right in FORMULAS if case.verb == "coxph" else FORMULAS[:-1:2]:
            yield f"{case}: {right[:30]}", partial(case, WIDE, f"{case.left} ~ {right}")
        if "x" in case.right:
            for right in ("factor(id)", "factor(f)"):
                yield f"{case}: {right}", partial(case, LARGE, f"{case.left} ~ {right}")
        elif case.verb in ("survdiff", "maxcombo", "pepe_fleming", "renyi_test"):
            yield f"{case}: id", partial(case, LARGE, f"{case.left} ~ id")
        if case.left in (STATES, CAUSES):
            yield f"{case}: states", partial(case, LARGE, f"Surv(t, factor(id)) ~ {case.right}")
        if case.left == STATES:
            yield f"{case}: istate", partial(case, LARGE, istate="id")
        if "maxiter" in case.keywords and "x" in case.right:
            yield from predictions(case)
    tall = pd.DataFrame({"t": np.arange(1.0, 500_000)})
    yield (
        "many",
        partial(sf.coxph, "Surv(t) ~ " + "+".join(map("I(t+{})".format, range(4000))), tall),
    )
    yield "split", partial(sf.surv_split, "Surv(t, d) ~ x", LARGE, MANY)
    yield "life table", partial(sf.lifetable, "Surv(t, d) ~ id", LARGE, MANY)
    yield "curves", lambda: sf.survfit("Surv(t, d) ~ id", LARGE).at(MANY)
    yield "brier", lambda: sf.brier(sf.coxph("Surv(t, d) ~ x", LARGE), MANY)
    yield "bootstrap", lambda: repr(CASES[2](SMALL, n_boot=10**12).at(5))
    yield "Gray's test", lambda: sf.cuminc("Surv(t, ev) ~ id", LARGE).tests
    yield "periods", partial(sf.discretereg, "Surv(t, d) ~ x", LARGE)
    for text in ("x + " * 10**6, "x = " * 20_000 + "0", "\\`" * 90_000):
        yield f"hypothesis {text[:9]}", partial(sf.coxph("Surv(t, d) ~ x", SMALL).wald_test, text)


def predictions(case):
    """One prediction from the fit of `case`, for many rows at a million times or probabilities."""
    fit = case(SMALL)
    for kind, needs in fit._prediction_kinds.items():
        if needs:
            new = LARGE.assign(c=0)
            yield f"{case}: {kind}", partial(fit.predict, new, kind, **{needs: MANY})
            return


if __name__ == "__main__":
    warnings.simplefilter("ignore", sf.SurvformWarning)
    resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
    outcomes = []
    for name, request in requests():
        begun = time.process_time()
        try:
            request()
            outcome = "accepted"
        except Exception as error:
            outcome = "refused" if isinstance(error, sf.SurvformError) else repr(error)
        outcomes.append([name, outcome, time.process_time() - begun])
    print(json.dumps(outcomes))
