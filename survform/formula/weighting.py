"""What `weights=` may be besides a column: a statement of how the rows were sampled.

A `Weighting` is what the user declares. On the rows that a model uses it gives their weights and,
unless they are counts, a `Scheme`, which turns the rows' influence into a variance.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from survform.data.values import Factor, Value, is_missing, to_numbers
from survform.errors import DataError, OptionError, listing
from survform.formula.weight_paths import WeightPaths
from survform.numerics import Array

if TYPE_CHECKING:
    from survform.formula.request import Request
    from survform.formula.selection import Evaluated


@dataclass(frozen=True)
class Expansion:
    """A variance as sums that a curve can keep up from one time to the next.

    With u the rows' influence, each of `squares` is ``(sign, clusters, scale)``, and adds `sign`
    times the sum over clusters of their squared total of ``scale * u``. If there are (n, r)
    `left` and `right`, the inner product of ``u @ left`` and ``u @ right`` is added too.
    """

    squares: list[tuple[int, Array | None, Array | float]]
    left: Array | None = None
    right: Array | None = None

    def pairs(self) -> list[tuple[Array, Array]]:
        """Each column of `left`, with that of `right`."""
        if self.left is None or self.right is None:
            return []
        return list(zip(self.left.T, self.right.T, strict=True))


@dataclass(frozen=True)
class Scheme:
    """How n rows were sampled. Indexing gives that of some rows, within the whole design."""

    per_row: ClassVar[tuple[str, ...]] = ()
    """The fields that have an entry for each row."""

    def totals(self, influence: Array) -> Array:
        """From (n, k) influences, a matrix of k columns whose cross-product is the variance."""
        raise NotImplementedError

    def expansion(self) -> Expansion:
        """The variance that `totals` gives, as sums that a curve can update at each time."""
        raise NotImplementedError

    @property
    def clusters(self) -> Array | None:
        """The independent unit of each row, where rows share units."""
        return None

    def __getitem__(self, rows: Any) -> Self:
        return replace(self, **{name: getattr(self, name)[rows] for name in self.per_row})


@dataclass(frozen=True)
class Weighed:
    """The `weights` of the complete rows, their `scheme`, and what a summary says of the design.

    `df` is the design's degrees of freedom, if it has few enough units for them to matter.
    `df_given` says that the user set them, so that a model's parameters take none away.

    Estimated weights that change over follow-up also have `at`. ``at(time, rows)`` gives them,
    without any survey's, for some `rows` (places in `weights`) at one time or at a time for each.
    From it the model frame makes the summary's lines, the warning and the plot of the weights.
    If they change within a row, `weights` are multiplied by the `paths` of the rows that have any.
    """

    weights: Array
    scheme: Scheme | None = None
    facts: tuple[tuple[str, str], ...] = ()
    df: float | None = None
    df_given: bool = False
    at: Callable[[Array | float, Array], Array] | None = None
    paths: WeightPaths | None = None


class Weighting:
    """The base of every declaration of weights, such as `Survey`. ``a * b`` multiplies two."""

    _is_design: ClassVar[bool] = True
    """Whether it has a variance of its own, which a model must be able to honour."""
    _can_resample: ClassVar[bool] = False
    """Whether drawing the rows at random, and weighing them again, respects the design."""
    _stage: ClassVar[int] = 0
    """Its place in a product: 0 for the sampling, 1 for the treatment and 2 for censoring."""
    _has_paths: ClassVar[bool] = False
    """Whether its weights change within a row, which a model must be able to honour."""
    _can_repeat: ClassVar[bool] = False
    """Whether a product may have two of its stage."""

    def __mul__(self, other: Weighting) -> Weighting:
        from survform.inference.sampling.product import Product

        if not isinstance(other, Weighting):
            raise OptionError(
                f"{self._name} can be multiplied only by another weights object, such as a Survey "
                f"or a Propensity, and not by a {type(other).__name__}. For a column w of "
                "sampling weights, write sf.Survey('w') * sf.Propensity(...)."
            )
        return Product.of(self, other)

    __rmul__ = __mul__
    # With these, an array or a Series on the left of * does not try it element by element.
    __array_ufunc__: ClassVar[None] = None
    __pandas_priority__: ClassVar[int] = 5000

    @property
    def _factors(self) -> tuple[Weighting, ...]:
        """The declarations of which it is the product, in the order of their stages."""
        return (self,)

    @property
    def _changes_within_rows(self) -> bool:
        """Whether any factor `_has_paths`."""
        return any(factor._has_paths for factor in self._factors)

    @property
    def _name(self) -> str:
        """What a message calls it."""
        return " * ".join(f"sf.{type(factor).__name__}" for factor in self._factors)

    def _needed_values(self, request: Request) -> dict[str, Value]:
        """The variables, by label, whose missing values leave a row out."""
        return {}

    def _expressions(self) -> list[str]:
        """Each column's name or expression that it reads."""
        return []

    def _settled(self, request: Request) -> Weighting:
        """This declaration with any dot written out, as a request keeps it."""
        return self

    def _weigh(self, evaluated: Evaluated, rows: Array) -> Weighed:
        """The weights and the design of the complete `rows` of an `Evaluated` request."""
        return self._estimate(evaluated, rows, None)

    def _estimate(self, evaluated: Evaluated, rows: Array, sampled: Array | None) -> Weighed:
        """`_weigh` for weights that come from a model, which is all that those need define.

        In a product with a survey, the model is fitted with the rows' `sampled` weights, which are
        positive. The result does not include them.
        """
        raise NotImplementedError

    def _for_used_rows(self) -> Weighting:
        """What weighs rows that were taken from those that a fit used."""
        return self


def check_column(name: str, given: Any, optional: bool = False) -> None:
    """Refuse an argument of a `Weighting` that is not a column's name or an expression."""
    if not (isinstance(given, str) or (optional and given is None)):
        raise OptionError(
            f"{name} must be a column's name or an expression, not a {type(given).__name__}. "
            "Add it to the data with data.assign(...), and give its name."
        )


def refuse_missing(value: Value, label: str, index: Any, remedy: str) -> None:
    """Refuse a variable of a design that has missing values, and advise the `remedy`."""
    missing = is_missing(value)
    if missing.any():
        raise DataError(
            f"{label} is missing in {missing.sum():,} row(s), at index "
            f"{listing(index[missing][:6])}. {remedy}"
        )


def read_weights(request: Request, text: str) -> Array:
    """A declared weight on all rows. Within the subset, none may be missing or negative."""
    weights = to_numbers(request.row_value(text), text)
    index = request.columns.index
    if request.subset is not None:
        weights = np.where(request.subset == 1, weights, 0.0)
    remedy = "Fill it in, or leave those rows out with subset= or a weight of 0."
    refuse_missing(weights, f"The weight {text}", index, remedy)
    bad = (weights < 0) | np.isinf(weights)
    if bad.any():
        raise DataError(
            f"The weight {text} must be finite and not negative, but holds "
            f"{listing(weights[bad])} at index {listing(index[bad][:6])}. Correct it."
        )
    return weights


def varies_within(groups: Array, values: Array) -> Array:
    """A mask that marks some row of each group whose `values` are not all the same."""
    example = np.zeros((groups.max() + 1, *values.shape[1:]), values.dtype)
    # Each group keeps one of its rows, and the others are compared with that.
    example[groups] = values
    return np.asarray((example[groups] != values).reshape(len(values), -1).any(axis=1))


def levels_at(factor: Factor, rows: Array) -> str:
    """The first few levels that some rows have, for a message."""
    return listing(factor.levels[np.unique(factor.codes[rows])[:6]])


@dataclass(frozen=True)
class Counts(Weighting):
    """Frequency weights, to be given as ``weights=``: each row stands for that many subjects.

    The counts need not be whole numbers. For sampling weights, use `Survey`.

    Parameters
    ----------
    weights : str
        A column's name, or an R expression.

    Notes
    -----
    The sample size is the sum of the counts, and the standard errors are model-based. With
    ``robust=True`` a row of count w adds w times the square of one observation's influence. With
    `id`, the count is that of subjects who share a history. As in R, Efron's rule for ties goes by
    the tied rows and not by their counts, so only ``ties="breslow"`` gives exactly the fit of the
    rows written out. Default knots, as of ns() or tvc(), go by the rows too.

    Examples
    --------
    >>> import survform as sf
    >>> rows = {"t": [1, 2, 3], "d": [1, 1, 0], "n": [2.5, 2.5, 5]}
    >>> sf.survfit("Surv(t, d) ~ 1", rows, weights=sf.Counts("n")).variance
    'greenwood'
    """

    weights: str
    _is_design: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_column("The count", self.weights)

    def _expressions(self) -> list[str]:
        return [self.weights]

    def _weigh(self, evaluated: Evaluated, rows: Array) -> Weighed:
        counts = read_weights(evaluated.request, self.weights)[rows]
        subject = evaluated.role("id")
        if subject is not None and evaluated.role("cluster") is None:
            subject = subject[rows]
            odd = varies_within(subject.codes, counts)
            if odd.any():
                raise DataError(
                    f"With id=, {self.weights} counts subjects, but it changes between the rows "
                    f"of id {levels_at(subject, odd)}. Give a subject's rows one count."
                )
        return Weighed(counts, facts=(("Weights", "counts of identical rows"),))
