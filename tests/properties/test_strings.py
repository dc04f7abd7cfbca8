"""Any string gives a result or a SurvformError, and none runs code."""

import contextlib
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import survform as sf
from survform.formula.calls import FUNCTIONS
from tests.properties.verbs import CASES, sample

DATA = sample(3, 40).assign(
    m=lambda d: d["w"].where(d["k"] > 1),
    f=lambda d: pd.Categorical(d["g"], ordered=True),
    b=lambda d: d["z"] > 0,
    day=lambda d: pd.Timestamp("2020") + pd.to_timedelta(d["cap"], unit="D"),
    e=np.nan,
)
CONSTANTS = "0 1 2 3 0.5 -1 1e308 1e-320 Inf NA TRUE NULL 'a' '2020-02-01' . c(1,2) Sum T 1:3"
OPERATORS = "+ - * / ^ : %in% %% %/% == < & | ~ + * , ="


def expression(random, depth, atoms):
    """A string of the grammar, with no regard to its meaning."""
    draw = random.random()

    def inner():
        return expression(random, depth - 1, atoms)

    if not depth or draw < 0.3:
        return random.choice(atoms)
    if draw < 0.5:
        return inner() + random.choice(OPERATORS.split()) + inner()
    if draw < 0.6:
        return random.choice(["-{}", "!{}", "~{}", "({})"]).format(inner())
    name = random.choice(sorted(FUNCTIONS))
    words = [f"{parameter.name}=" for parameter in FUNCTIONS[name][1]] + [""] * 2
    more = [random.choice(words) + inner() for _ in range(random.choice([0, 0, 0, 1, 1, 2]))]
    return f"{name}({', '.join([inner(), *more])})"


@st.composite
def strings(draw, names):
    random = draw(st.randoms(use_true_random=True))
    text = expression(random, random.choice([1, 2, 3]), [*names, *names, *CONSTANTS.split()])
    if random.random() < 0.15:
        at = random.randrange(len(text))
        text = text[:at] + draw(st.text("()`'\"\\,=[]$#; é²٣\0\n", max_size=2)) + text[at + 1 :]
    return text if random.random() < 0.95 else draw(st.text())


def fuzz(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


@contextlib.contextmanager
def result_or_refusal():
    with warnings.catch_warnings(), contextlib.suppress(sf.SurvformError):
        warnings.simplefilter("ignore", sf.SurvformWarning)
        yield


@pytest.mark.parametrize("case", CASES, ids=str)
@fuzz(12)
@given(text=strings(DATA), place=st.integers(0, 7))
def test_any_formula_or_expression_gives_a_result_or_our_error(case, text, place):
    """`place` puts the text in an argument (0, 1), the response (2, 3) or the terms (the rest)."""
    arguments = [k for k in ("weights", "subset", "cluster", "id") if k in case.keywords]
    arguments = arguments or ["weights"]
    with result_or_refusal():
        if place < 2:
            repr(case(DATA, **{arguments[(len(text) + place) % len(arguments)]: text}))
        elif place < 4:
            repr(case(DATA, f"Surv({['t, ', ''][place - 2]}{text}) ~ {case.right}"))
        else:
            repr(case(DATA, f"{case.left} ~ {text}"))


@pytest.fixture(scope="module")
def fit():
    return sf.coxph("Surv(t, d) ~ x * z + g", DATA)


@fuzz(200)
@given(text=strings(["x", "z", "g[T.b]", "x:z", "g"] * 3))
def test_any_hypothesis_term_or_update_gives_a_result_or_our_error(fit, text):
    for method in (fit.wald_test, fit.t_test, fit.lr_test, fit.score_test, fit.add1):
        with result_or_refusal():
            repr(method(text))
    with result_or_refusal():
        fit.wald_test(terms=text)
    with result_or_refusal():
        fit.update(f". ~ . + {text}").predict(DATA)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('sys').modules.update(ran=1)",
        "I(exec('import sys; sys.modules.update(ran=1)'))",
        "eval('1')",
        "{__import__('sys').modules.update(ran=1)}",
        "Q('__import__(\"sys\").modules.update(ran=1)')",
        "x.__class__",
        "np.load('x')",
        "(lambda: x)()",
        "[x for x in x]",
    ],
)
def test_python_is_not_run(text, fit):
    for attempt in (
        lambda: sf.coxph(f"Surv(t, d) ~ {text}", DATA),
        lambda: sf.survfit("Surv(t, d) ~ 1", DATA, subset=text),
        lambda: sf.survreg("Surv(t, d) ~ 1", DATA, cure=f"~ {text}"),
        lambda: sf.tmerge(DATA[["id"]], DATA, "id", e=f"event(t, {text})"),
        lambda: fit.wald_test(f"{text} = 0"),
    ):
        with pytest.raises(sf.FormulaError):
            attempt()
    assert "ran" not in sys.modules
