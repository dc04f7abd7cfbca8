"""When one parametric fit is a special case of another, and how to test it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from survform.base.nesting import NotNested, check_same_rows, constraints, offset_of
from survform.errors import DataError
from survform.formula.frame import ModelFrame
from survform.inference.hypothesis import Hypothesis
from survform.models.parametric import hazards
from survform.models.parametric.distribution import CustomFamily
from survform.models.parametric.family import Family
from survform.models.parametric.gamma import GammaFamily, GeneralizedGamma
from survform.models.parametric.location_scale import ExtremeValue, LocationScale, Lomax, Normal
from survform.models.parametric.prediction import observed_block
from survform.numerics import Array

if TYPE_CHECKING:
    from survform.models.parametric.results import SurvRegResults


@dataclass(frozen=True)
class Embedding:
    """What each predictor of a family is, when it reduces to a smaller one.

    A source is a constant (a float), the number of one of the small family's predictors (an int)
    whose span it has, or None where the constraint is not linear. The linear predictor is `sign`
    times the small one's (0 if the ratio has to be estimated). `boundary` says that the small
    family is reached only in a limit. `ties` pairs predictors that are equal.
    """

    shapes: list[Any]
    sign: float = 1.0
    boundary: bool = False
    ties: tuple[tuple[int, int], ...] = ()


def _alike(big: Family, small: Family) -> Embedding | None:
    """The embedding between two families of one kind, which may differ in their options."""
    if isinstance(big, CustomFamily) and isinstance(small, CustomFamily):
        same = (big.title, big.shapes) == (small.title, small.shapes)
        return Embedding(list(range(1, 1 + len(big.shapes)))) if same else None
    if big.effect != small.effect or big.df != small.df:
        return None
    if isinstance(big, hazards.PiecewiseExponential):
        if not np.isin(small.kinks, big.kinks).all():
            return None
        # Periods within the small model's first have a log ratio of 0. Those within a later one
        # are tied to each other.
        periods = np.searchsorted(small.kinks, big.kinks, "right").tolist()
        ties = [(j, j + 1) for j in range(1, len(periods)) if periods[j - 1] == periods[j] > 0]
        return Embedding([period or 0.0 for period in periods], ties=tuple(ties))
    if isinstance(big, hazards.RoystonParmar):
        return _in_larger_spline(big, small)
    if big.scale is not None and big.scale != small.scale:
        return None
    scale = [float(np.log(small.scale))] if big.scale is None and small.scale is not None else []
    return Embedding([*scale, *range(1, 1 + len(small.shapes))])


def _in_larger_spline(big: hazards.RoystonParmar, small: Family) -> Embedding | None:
    """Each of the small model's splines must have its knots among those of the big one's.

    An extra knot has a coefficient of 0, as has all of an effect that varies only in the big model.
    """
    assert isinstance(small, hazards.RoystonParmar)
    larger, smaller = ({"": family.knots, **family.varying} for family in (big, small))
    if not smaller.keys() <= larger.keys():
        return None
    sizes = [len(knots) - 1 for knots in smaller.values()]
    firsts = dict(zip(smaller, np.cumsum([1, *sizes]).tolist(), strict=False))
    shapes: list[Any] = []
    for variable, knots in larger.items():
        if variable not in smaller:
            shapes += [0.0] * (len(knots) - 1)
            continue
        # The knots must agree to rounding error.
        match = np.isclose(knots[:, None], smaller[variable], rtol=0, atol=1e-10)
        if not match.any(axis=0).all():
            return None
        first = firsts[variable]
        shapes += [first, *(first + int(row.argmax()) if row.any() else 0.0 for row in match[1:-1])]
    return Embedding(shapes)


def _in_generalized_gamma(big: Family, small: Family) -> Embedding | None:
    """The gamma has Q = scale, the Weibull Q = 1, and the lognormal Q = 0."""
    if small.kind == GammaFamily.kind:
        return Embedding([1, None])
    q = {ExtremeValue.kind: 1.0, Normal.kind: 0.0}.get(small.kind)
    if q is None:
        return None
    if big.scale is not None:
        return Embedding([q])
    return Embedding([1 if small.scale is None else float(np.log(small.scale)), q])


def embedding(big: Family, small: Family) -> Embedding | None:
    """How the family `big` reduces to `small`, or None if it does not."""
    if big.kind == small.kind:
        return _alike(big, small)
    if not isinstance(small, LocationScale) or small.effect != "time":
        return None
    weibull = small.kind == ExtremeValue.kind
    fixed = small.scale
    if big.kind == GeneralizedGamma.kind and big.scale in (None, fixed):
        return _in_generalized_gamma(big, small)
    if isinstance(big, hazards.RoystonParmar) and small.kind == hazards.LINKS[big.effect].kind:
        # A straight spline is (log t - lp) / scale.
        straight = [1 if fixed is None else 1 / float(fixed)] + [0.0] * (len(big.shapes) - 1)
        return Embedding(straight, 0.0 if fixed is None else -1 / fixed)
    # A Weibull of scale 1 is the exponential, and one of scale 1/2 is the Rayleigh.
    if weibull and fixed in (1, 0.5) and isinstance(big, hazards.LinearHazard):
        return Embedding([None], -1 / fixed, boundary=True)
    if not (weibull and fixed == 1):
        return None
    if isinstance(big, hazards.Gompertz | hazards.PiecewiseExponential):
        return Embedding([0.0] * len(big.shapes), -1.0)
    if isinstance(big, Lomax):
        return Embedding([None], boundary=True)
    return Embedding([0.0]) if isinstance(big, GammaFamily) else None


def _columns(fit: SurvRegResults, j: int) -> tuple[Array, Callable[[ModelFrame], Array]]:
    """The estimated parameters of a predictor, and a frame's columns for them, not centred."""
    spec = fit.model._spec
    part = spec.parts[j]
    run = spec.runs[j]
    free = np.flatnonzero(fit._free[run])

    def columns(frame: ModelFrame) -> Array:
        return (part.design(observed_block(frame)) + part.centre)[:, free]

    return run.start + free, columns


def _constraints(
    big: SurvRegResults, small: SurvRegResults, j: int, source: Any, sign: float
) -> tuple[Array, ...]:
    """The parameters of one predictor, and the constraints that make it its `source`."""
    free, outer = _columns(big, j)
    used, inner = (free[:0], None) if isinstance(source, float) else _columns(small, source)

    def columns(a: ModelFrame, b: ModelFrame) -> Array:
        if inner is None:
            return np.column_stack([outer(a), np.full(len(a), source)])
        # Only the linear predictor has an offset.
        offset = sign * offset_of(b) - offset_of(a) if j == 0 else np.zeros(len(a))
        return np.column_stack([outer(a), inner(b), offset])

    names = [*np.array(small.model.exog_names)[used], "the offset"]
    return free, *constraints(big.model.frame, small.model.frame, columns, names)


def _same_population(big: SurvRegResults, small: SurvRegResults) -> bool:
    """Whether both fits, or neither, are of the excess over the same hazards."""
    if not (big._traits.excess_hazard and small._traits.excess_hazard):
        return big._traits.excess_hazard == small._traits.excess_hazard
    first, second = (np.asarray(fit.model.frame.background) for fit in (big, small))
    # The hazards must agree to rounding error.
    return bool(np.allclose(first, second, rtol=1e-9, atol=0))


def _plan(big: SurvRegResults, small: SurvRegResults) -> tuple[Embedding, list[Any], int]:
    """The embedding, the source of every predictor, and how many are on a boundary."""
    check_same_rows(big, small)
    big_spec, small_spec = big.model._spec, small.model._spec
    if big_spec.length_biased != small_spec.length_biased:
        raise DataError("Only one of the fits is length_biased, so they cannot be compared.")
    if not _same_population(big, small):
        raise DataError(
            "The fits have different population hazards, so their likelihoods cannot be compared. "
            "Give both the same bhazard= or ratetable=."
        )
    reduction = embedding(big_spec.uncured, small_spec.uncured)
    big_has_cure = big_spec.family is not big_spec.uncured
    small_has_cure = small_spec.family is not small_spec.uncured
    if reduction is None or (small_has_cure and not big_has_cure):
        raise NotNested(
            f"The models are not nested: this {small_spec.family.title} is not a special case of "
            f"this {big_spec.family.title}. Compare their AIC instead."
        )
    if not reduction.sign and (small_spec.parts[1].part or len(small_spec.parts[1].names) > 1):
        raise NotNested("The models are not nested, since the scale varies. Compare their AIC.")
    sources = [0, *reduction.shapes]
    on_boundary = [1] if reduction.boundary else []
    if small_has_cure:
        sources.append(len(small_spec.parts) - 1)
    elif big_has_cure:  # nobody is cured when the log odds of cure is minus infinity
        on_boundary.append(len(sources))
        sources.append(None)
    return reduction, sources, sum(len(_columns(big, j)[0]) for j in on_boundary)


def restriction(big: SurvRegResults, small: SurvRegResults) -> tuple[Hypothesis | None, int]:
    """The hypothesis that makes `big` into `small`, and the number of parameters on a boundary.

    The hypothesis is None if it is not linear. Fits that are not nested are refused.
    """
    reduction, sources, on_boundary = _plan(big, small)
    size = len(big._free)
    runs = big.model._spec.runs
    frame = small.model.frame
    if not reduction.sign and frame.beside(frame, lambda a, _: offset_of(a).any(), max):
        raise NotNested("The models are not nested: the offset has another meaning in each.")
    matrices, values = [], []
    for j, source in enumerate(sources):
        if source is None:
            continue
        free, rows, value = _constraints(big, small, j, source, reduction.sign)
        matrices.append(np.zeros((len(rows), size)))
        matrices[-1][:, free] = rows
        values.append(value)
    for i, j in reduction.ties:
        matrices.append(np.eye(size)[runs[i]] - np.eye(size)[runs[j]])
        values.append(np.zeros(len(matrices[-1])))
    if None in sources:
        return None, on_boundary
    matrix = np.vstack(matrices)
    label = f"the model is {small.formula}, {small.model._spec.family.title}"
    return Hypothesis(matrix, np.concatenate(values), [label] * len(matrix)), 0
