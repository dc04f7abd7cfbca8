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
    """Between two members of one class of families."""
    if isinstance(big, CustomFamily) and isinstance(small, CustomFamily):
        same = (big.title, big.shapes) == (small.title, small.shapes)
        return Embedding(list(range(1, 1 + len(big.shapes)))) if same else None
    if big.effect != small.effect or getattr(big, "df", 0) != getattr(small, "df", 0):
        return None
    if isinstance(big, hazards.PiecewiseExponential):
        if not np.isin(small.kinks, big.kinks).all():
            return None
        periods = np.searchsorted(small.kinks, big.kinks, "right").tolist()
        ties = [(j, j + 1) for j in range(1, len(periods)) if periods[j - 1] == periods[j] > 0]
        return Embedding([period or 0.0 for period in periods], ties=tuple(ties))
    if isinstance(big, hazards.RoystonParmar):
        match = np.isclose(big.kinks[:, None], small.kinks, rtol=1e-10, atol=0)
        if not match.any(axis=0).all():
            return None
        return Embedding([1, *(int(row.argmax()) + 1 if row.any() else 0.0 for row in match[1:-1])])
    fixed, other = getattr(big, "scale", None), getattr(small, "scale", None)
    if fixed is not None and fixed != other:
        return None
    scale = [float(np.log(other))] if fixed is None and other is not None else []
    return Embedding([*scale, *range(1, 1 + len(small.shapes))])


def embedding(big: Family, small: Family) -> Embedding | None:
    if type(big) is type(small):
        return _alike(big, small)
    if not isinstance(small, LocationScale) or small.effect != "time":
        return None
    weibull, fixed = type(small) is ExtremeValue, small.scale
    if type(big) is GeneralizedGamma and big.scale in (None, fixed):
        scale = [1 if fixed is None else float(np.log(fixed))] * (big.scale is None)
        if isinstance(small, GammaFamily):
            return Embedding([1, None])
        return Embedding([*scale, float(weibull)]) if weibull or type(small) is Normal else None
    if isinstance(big, hazards.RoystonParmar) and type(small) is hazards.LINKS[big.effect]:
        straight = [1 if fixed is None else 1 / float(fixed)] + [0.0] * (len(big.shapes) - 1)
        return Embedding(straight, 0.0 if fixed is None else -1 / fixed)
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
    part, run = spec.parts[j], spec.runs[j]
    free = np.flatnonzero(fit._free[run])
    return run.start + free, lambda frame: (part.design(observed_block(frame)) + part.centre)[
        :, free
    ]


def _constraints(big: Any, small: Any, j: int, source: Any, sign: float) -> tuple[Array, ...]:
    """The parameters of one predictor, and the constraints that make it its `source`."""
    free, outer = _columns(big, j)
    used, inner = (free[:0], None) if isinstance(source, float) else _columns(small, source)

    def columns(a: ModelFrame, b: ModelFrame) -> Array:
        if inner is None:
            return np.column_stack([outer(a), np.full(len(a), source)])
        return np.column_stack(
            [outer(a), inner(b), (sign * offset_of(b) - offset_of(a)) * (j == 0)]
        )

    names = [*np.array(small.model.exog_names)[used], "the offset"]
    return free, *constraints(big.model.frame, small.model.frame, columns, names)


def _plan(big: Any, small: Any) -> tuple[Embedding, list[Any], int]:
    """The embedding, the source of every predictor, and how many are on a boundary."""
    if type(big) is not type(small):
        raise NotNested(f"A SurvReg and a {type(small.model).__name__} are not nested.")
    check_same_rows(big, small)
    a, b = big.model._spec, small.model._spec
    if a.length_biased != b.length_biased:
        raise DataError("Only one of the fits is length_biased, so they cannot be compared.")
    found = embedding(a.uncured, b.uncured)
    cured, both = a.family is not a.uncured, b.family is not b.uncured
    if found is None or (both and not cured):
        raise NotNested(
            f"The models are not nested: this {b.family.title} is not a special case of this "
            f"{a.family.title}. Compare their AIC instead."
        )
    if not found.sign and (b.parts[1].part or len(b.parts[1].names) > 1):
        raise NotNested("The models are not nested, since the scale varies. Compare their AIC.")
    sources = [0, *found.shapes] + [len(b.parts) - 1 if both else None] * cured
    edges = [1] * found.boundary + [len(sources) - 1] * (cured and not both)
    return found, sources, sum(len(_columns(big, j)[0]) for j in edges)


def restriction(big: Any, small: Any) -> tuple[Hypothesis | None, int]:
    """The hypothesis that makes `big` into `small`, and the number of parameters on a boundary.

    The hypothesis is None if it is not linear. Fits that are not nested are refused.
    """
    found, sources, on_boundary = _plan(big, small)
    size, runs, frame = len(big._free), big.model._spec.runs, small.model.frame
    if not found.sign and frame.beside(frame, lambda a, _: offset_of(a).any(), max):
        raise NotNested("The models are not nested: the offset has another meaning in each.")
    matrices, values = [], []
    for j, source in enumerate(sources):
        if source is None:
            continue
        free, rows, value = _constraints(big, small, j, source, found.sign)
        matrices.append(np.zeros((len(rows), size)))
        matrices[-1][:, free] = rows
        values.append(value)
    for i, j in found.ties:
        matrices.append(np.eye(size)[runs[i]] - np.eye(size)[runs[j]])
        values.append(np.zeros(len(matrices[-1])))
    if None in sources:
        return None, on_boundary
    matrix = np.vstack(matrices)
    label = f"the model is {small.formula}, {small.model._spec.family.title}"
    return Hypothesis(matrix, np.concatenate(values), [label] * len(matrix)), 0
