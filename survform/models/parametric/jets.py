"""Arrays that carry their exact first and second derivatives (forward-mode differentiation).

A distribution is written once, as a plain formula in a few predictors per row, and its score and
information follow by the chain rule (Griewank and Walther, Evaluating Derivatives, chapter 13).
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from scipy import special

from survform.numerics import Array

LOG_ROOT_2PI = 0.5 * float(np.log(2 * np.pi))
EXP_RANGE = 700
"""exp(x) overflows just above this, and exp(-x) underflows."""
LOG_2 = 0.7
"""Roughly: the cumulative hazard at the median, where one tail takes over from the other."""


class Jet:
    """A value for each row, with ``grad[i]`` and ``hess[i, j]`` (i <= j) by predictor.

    Each is an (n,) array or a scalar. Derivatives that are zero are left out.
    """

    __slots__ = ("grad", "hess", "value")

    def __init__(self, value: Any, grad: dict | None = None, hess: dict | None = None) -> None:
        self.value = value
        self.grad = grad or {}
        self.hess = hess or {}

    def mapped(self, function: Callable[[Any], Any]) -> Jet:
        """Apply a linear `function` to the value and to every derivative."""
        grad, hess = ({k: function(v) for k, v in d.items()} for d in (self.grad, self.hess))
        return Jet(function(self.value), grad, hess)

    def take(self, rows: Any) -> Jet:
        return self.mapped(lambda v: v[rows] if np.ndim(v) else v)

    def chain(self, value: Any, slope: Any, curvature: Any) -> Jet:
        """f(u) for this jet u, given f, f' and f'': f(u)_ij = f' u_ij + f'' u_i u_j."""
        hess = {key: slope * h for key, h in self.hess.items()}
        for i, g in self.grad.items():
            scaled = curvature * g
            _add_into(hess, (((i, j), scaled * h) for j, h in self.grad.items() if j >= i))
        return Jet(value, {i: slope * g for i, g in self.grad.items()}, hess)

    def __add__(self, other: Any) -> Jet:
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.grad, self.hess)
        grad = _add_into(dict(self.grad), other.grad.items())
        return Jet(self.value + other.value, grad, _add_into(dict(self.hess), other.hess.items()))

    def __mul__(self, other: Any) -> Jet:
        if not isinstance(other, Jet):
            return self.mapped(lambda v: v * other)
        grad: dict = {}
        hess: dict = {}
        # Product rule: (ab)_i = a_i b + b_i a and (ab)_ij = a_ij b + a_i b_j + b_ij a + b_i a_j.
        for a, b in ((self, other), (other, self)):
            _add_into(grad, ((i, g * b.value) for i, g in a.grad.items()))
            _add_into(hess, ((key, h * b.value) for key, h in a.hess.items()))
            pairs = ((i, j) for i in a.grad for j in b.grad if i <= j)
            _add_into(hess, (((i, j), a.grad[i] * b.grad[j]) for i, j in pairs))
        return Jet(self.value * other.value, grad, hess)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Jet:
        return self.mapped(np.negative)

    def __sub__(self, other: Any) -> Jet:
        return self + -other

    def __rsub__(self, other: Any) -> Jet:
        return -self + other

    def __truediv__(self, other: Any) -> Jet:
        return self * other**-1.0

    def __rtruediv__(self, other: Any) -> Jet:
        return self**-1.0 * other

    def __pow__(self, power: Any) -> Jet:
        if isinstance(power, Jet):
            return exp(log(self) * power)
        x = self.value
        return self.chain(
            x**power, power * x ** (power - 1), power * (power - 1) * x ** (power - 2)
        )

    def __rpow__(self, base: Any) -> Jet:
        return exp(self * np.log(base))

    def __array__(self, *args: Any, **kwargs: Any) -> Array:
        raise TypeError("A Jet would lose its derivatives as an array.")

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        """Let a user's formula call np.exp and the other functions of `_UFUNCS` on a jet."""
        if method != "__call__" or kwargs or ufunc.__name__ not in _UFUNCS:
            return NotImplemented
        if ufunc.__name__ == "power" and not isinstance(inputs[1], Jet):
            return self ** inputs[1]
        return _UFUNCS[ufunc.__name__](*(x if isinstance(x, Jet) else Jet(x) for x in inputs))


def _add_into(total: dict, items: Iterable[tuple[Any, Any]]) -> dict:
    """Add (key, value) pairs to `total`. Arrays are replaced, since jets may share them."""
    for key, value in items:
        total[key] = total[key] + value if key in total else value
    return total


def take(jets: Sequence[Jet], rows: Any) -> list[Jet]:
    """Some `rows` of each jet."""
    return [jet.take(rows) for jet in jets]


def cases(*branches: tuple[Array, Callable[[Any], Jet]]) -> Jet:
    """Evaluate each function on the rows of its own mask, given by position; zero elsewhere."""
    n = len(branches[0][0])
    out = Jet(np.zeros(n))
    for mask, function in branches:
        rows = np.flatnonzero(mask)
        if len(rows) == n:
            whole = function(slice(None))
            return Jet(np.broadcast_to(whole.value, n), whole.grad, whole.hess)
        if len(rows):
            part = function(rows)
            out.value[rows] = part.value
            for target, source in ((out.grad, part.grad), (out.hess, part.hess)):
                for key, values in source.items():
                    if key not in target:
                        target[key] = np.zeros(n)
                    target[key][rows] = values
    return out


def taylor(value: Any, inputs: Sequence[Jet], grad: Sequence[Any], hess: dict) -> Jet:
    """f(inputs), given f, its gradient and the upper triangle of its Hessian."""
    # f has the same first two derivatives as its quadratic expansion in the inputs' changes.
    moves = [Jet(0.0, x.grad, x.hess) for x in inputs]
    out = sum((move * g for move, g in zip(moves, grad, strict=True)), Jet(0.0))
    for (i, j), h in hess.items():
        product = Jet(0.0, moves[i].grad) * Jet(0.0, moves[j].grad)
        out = out + Jet(0.0, None, product.hess) * (h / 2 if i == j else h)
    return Jet(value, out.grad, out.hess)


def differences(function: Callable[[Any], Array], centre: Array, step: Any) -> tuple[Array, Array]:
    """The slope and curvature at 0 of a function whose value there is `centre`, to fourth order."""
    far_down, down, up, far_up = (function(k * step) - centre for k in (-2, -1, 1, 2))
    slope = (8 * (up - down) - (far_up - far_down)) / (12 * step)
    return slope, (16 * (up + down) - (far_up + far_down)) / (12 * step**2)


def exp(x: Jet) -> Jet:
    value = np.exp(x.value)
    return x.chain(value, value, value)


def log(x: Jet) -> Jet:
    slope = np.divide(1.0, x.value)
    return x.chain(np.log(x.value), slope, -slope * slope)


def log1p(x: Jet) -> Jet:
    slope = np.divide(1.0, 1 + x.value)
    return x.chain(np.log1p(x.value), slope, -slope * slope)


def expm1(x: Jet) -> Jet:
    slope = np.exp(x.value)
    return x.chain(np.expm1(x.value), slope, slope)


def _vanishing(x: Jet, result: Jet) -> Jet:
    """Zero where exp(x) underflows, for there the derivatives may be 0 times infinity."""
    gone = x.value < -EXP_RANGE
    return result.mapped(lambda v: np.where(gone, 0.0, v)) if np.any(gone) else result


def softplus(x: Jet) -> Jet:
    """log(1 + exp(x))."""
    slope = special.expit(x.value)
    curvature = slope * special.expit(-x.value)
    return _vanishing(x, x.chain(np.logaddexp(0.0, x.value), slope, curvature))


def log1mexp(x: Jet) -> Jet:
    """log(1 - exp(x)) for x < 0 (Maechler 2012)."""
    v = x.value
    value = np.where(v > -LOG_2, np.log(-np.expm1(v)), np.log1p(-np.exp(v)))
    odds = 1 / np.expm1(-v)
    return _vanishing(x, x.chain(value, -odds, -odds * (1 + odds)))


def normal_hazard(z: Array) -> Array:
    """phi(z) / (1 - Phi(z)), in a form that does not underflow in the upper tail."""
    return np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))


def log_ndtr(x: Jet) -> Jet:
    slope = normal_hazard(-x.value)
    return x.chain(special.log_ndtr(x.value), slope, -slope * (slope + x.value))


def gammaln(x: Jet) -> Jet:
    v = x.value
    return x.chain(special.gammaln(v), special.digamma(v), special.zeta(2, v))


def near_zero(x: Jet, radius: float, series: Array, closed: Callable[[Jet], Jet]) -> Jet:
    """A function whose `closed` form cancels within `radius` of 0, where its `series` is used."""
    polynomial = np.polynomial.polynomial

    def summed(rows: Any) -> Jet:
        part = x.take(rows)
        orders = (polynomial.polyder(series, k) for k in range(3))
        return part.chain(*(polynomial.polyval(part.value, c) for c in orders))

    if not np.ndim(x.value):
        return summed(None) if abs(x.value) < radius else closed(x)
    small = np.abs(x.value) < radius
    return cases((small, summed), (~small, lambda rows: closed(x.take(rows))))


_REMAINDER = 1 / special.factorial(np.arange(2, 15))
_REMAINDER_RADIUS = 0.25
"""Within this, the first term that the series leaves out, x^13 / 15!, is below rounding error."""


def exp_remainder(x: Jet) -> Jet:
    """(exp(x) - 1 - x) / x^2, which is 1/2 at 0."""
    return near_zero(x, _REMAINDER_RADIUS, _REMAINDER, lambda v: (expm1(v) - v) * v**-2.0)


_UFUNCS: dict[str, Callable[..., Jet]] = {
    "add": Jet.__add__,
    "subtract": Jet.__sub__,
    "multiply": Jet.__mul__,
    "divide": Jet.__truediv__,
    "power": Jet.__pow__,
    "negative": Jet.__neg__,
    "square": lambda x: x * x,
    "sqrt": lambda x: x**0.5,
    "logaddexp": lambda x, y: x + softplus(y - x),
    "expit": lambda x: exp(-softplus(-x)),
    "log_expit": lambda x: -softplus(-x),
    "ndtr": lambda x: exp(log_ndtr(x)),
    **{f.__name__: f for f in (exp, log, log1p, expm1, log_ndtr, gammaln)},
}
