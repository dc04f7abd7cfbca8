"""A user's own distribution."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from itertools import combinations
from typing import Any

import numpy as np

from survform.errors import OptionError, check_choice, check_flag, check_text
from survform.models.parametric import jets
from survform.models.parametric.family import Family, Predictors, Sketch
from survform.models.parametric.jets import Jet
from survform.numerics import Array

_AGREEMENT = 1e-3
"""A hazard and the numerical slope of log S agree within this share. A missing constant or
Jacobian is off by far more, and at most times; a kink is off only at the few times beside it."""


class Distribution:
    """A distribution of your own, for ``survreg(dist=...)``.

    Parameters
    ----------
    name : str
        Its name in summaries.
    log_density, log_survival : callable
        Functions ``f(t, lp, *parameters)`` of arrays, where `lp` is the linear predictor. Both are
        of the time itself, with every constant included; the fit checks that they agree.
    parameters : dict, optional
        The name and starting value of each further parameter. Each must be free to take any real
        value, so use the log of a positive one. ``strata()`` and `ancillary` act on the first.
    effect : {"time", "hazard", "odds"}, optional
        Whether `lp` adds to log time, to the log hazard, or to the log odds of failure. It decides
        which ratios the result offers.
    positive : bool
        Whether times must be above zero.

    Notes
    -----
    Arithmetic, NumPy's exp, log, log1p, expm1, sqrt and logaddexp, and SciPy's gammaln, expit, ndtr
    and log_ndtr are differentiated exactly. A function that uses anything else is differentiated
    numerically.

    Examples
    --------
    The exponential distribution, with covariates on the log hazard:

    >>> import numpy as np
    >>> import survform as sf
    >>> veteran = sf.datasets.load("veteran")
    >>> constant = sf.Distribution(
    ...     "Constant hazard",
    ...     log_density=lambda t, lp: lp - t * np.exp(lp),
    ...     log_survival=lambda t, lp: -t * np.exp(lp),
    ...     effect="hazard",
    ... )
    >>> sf.survreg("Surv(time, status) ~ karno", veteran, dist=constant).hazard_ratios().round(3)
           hazard_ratio  lower  upper  pvalue
    karno         0.966  0.957  0.975     0.0
    """

    def __init__(
        self,
        name: str,
        log_density: Callable[..., Any],
        log_survival: Callable[..., Any],
        *,
        parameters: Mapping[str, float] | None = None,
        effect: str | None = None,
        positive: bool = True,
    ) -> None:
        if not (callable(log_density) and callable(log_survival)):
            raise OptionError("log_density and log_survival must be functions f(t, lp, ...).")
        try:
            self.parameters = {str(k): float(v) for k, v in (parameters or {}).items()}
        except (AttributeError, TypeError, ValueError):
            raise OptionError(
                f"parameters={parameters!r} must map names to starting values: {{'Log(k)': 0}}."
            ) from None
        self.name = str(name)
        self.log_density = log_density
        self.log_survival = log_survival
        self.effect = check_text("effect", effect)
        if effect:
            check_choice("effect", effect, ("time", "hazard", "odds"))
        self.positive = check_flag("positive", positive)

    def __repr__(self) -> str:
        return f"<Distribution: {self.name}>"


class CustomFamily(Family):
    """A user's `Distribution`, as the likelihood needs it."""

    kind = "custom"

    def __init__(self, record: Distribution) -> None:
        self.record = record
        self.title = record.name
        self.effect = record.effect or ""
        self.shapes = list(record.parameters)
        self.origin = 0.0 if record.positive else -np.inf

    def log_density(self, t: Array, p: Predictors) -> Jet:
        return _differentiated(self.record.log_density, t, p)

    def log_survival(self, t: Array, p: Predictors) -> Jet:
        return _differentiated(self.record.log_survival, t, p)

    def starts(self, sketch: Sketch) -> list[list[float]]:
        rate = np.log(sketch.rate)
        levels = {"time": [-rate, sketch.mean], "hazard": [rate, 0.0], "odds": [rate, 0.0]}
        guesses = levels.get(self.effect, [sketch.mean, -rate, rate, 0.0, 1.0, sketch.rate])
        return [[level, *self.record.parameters.values()] for level in guesses]

    def check(self, t: Array, p: Predictors) -> None:
        """Refuse a density that is not minus the slope of the survival function."""
        survival = self.log_survival(t, p).value
        step = 1e-4 * (t if self.origin == 0 else np.std(t) or 1.0)
        slope = jets.differences(lambda h: self.log_survival(t + h, p).value, survival, step)[0]
        hazard = np.exp(self.log_density(t, p).value - survival)
        # Judge where S is not so near 0 or 1 that a user's formula may have lost its digits, and
        # wherever it is above 1, which no survival function is.
        usable = ((survival < -1e-4) & (survival > -30)) | (survival > 1e-9)
        if usable.any() and np.mean(np.abs(slope / hazard + 1)[usable] > _AGREEMENT) > 0.5:
            raise OptionError(
                f"The log_density of {self.title!r} is not the density of its log_survival. "
                "Both must be of the time itself, not of its log, with every constant included."
            )


def _differentiated(function: Callable[..., Any], t: Array, p: Predictors) -> Jet:
    """A user's function with its derivatives: exact if it accepts jets, and else numerical."""
    values = [np.broadcast_to(x.value, len(t)) for x in p]
    if any(x.grad for x in p):
        try:
            exact = function(t, *p)
            if isinstance(exact, Jet):
                return exact + np.zeros(len(t))
        except (TypeError, AttributeError, ValueError):
            pass  # it uses something that jets lack; a fault of its own recurs below
    value = np.asarray(function(t, *values), dtype=float)
    if value.shape != t.shape:
        raise OptionError("A Distribution's functions must return one number for each time.")
    if not any(x.grad for x in p):
        return Jet(value)
    # Near the best step for fourth-order differences, and longer for a large predictor.
    steps = [1e-3 * np.maximum(1, np.abs(v) / 10) for v in values]

    def along(*moved: int) -> tuple[Array, Array]:
        def at(k: float) -> Array:
            shifted = (v + k * steps[j] if j in moved else v for j, v in enumerate(values))
            return function(t, *shifted)

        return jets.differences(at, value, 1.0)

    single = [along(j) for j in range(len(p))]
    hess = {(j, j): curve / steps[j] ** 2 for j, (_, curve) in enumerate(single)}
    # The curvature along a diagonal is the sum of those along its axes and twice the mixed one.
    for i, j in combinations(range(len(p)), 2):
        hess[i, j] = (along(i, j)[1] - single[i][1] - single[j][1]) / (2 * steps[i] * steps[j])
    return jets.taylor(value, p, [s / h for (s, _), h in zip(single, steps, strict=True)], hess)
