"""The one likelihood, as a pure function of a `ParametricSpec` and a `Block` of rows.

A row adds its weight times log P(what was seen) - log P(entry < T <= cutoff), where what was seen
is a density for an exact time and the probability of an interval otherwise (Turnbull 1976). Under
length bias the divisor is the mean instead (Vardi 1989). In a model of the excess hazard, a
death's hazard has the population's added to it. Blocks' `Derivatives` add.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from survform.data.response import Surv
from survform.models.parametric import jets
from survform.models.parametric.family import CureMixture, Family, Predictors
from survform.models.parametric.jets import Jet, cases, take
from survform.numerics import Array
from survform.numerics.linalg import gram
from survform.numerics.newton import Derivatives

_CHUNK_NUMBERS = 2**18
"""Two megabytes, so that the work on a chunk of rows stays in the processor's cache."""
_LEAST_CHUNK = 256
"""With fewer rows than this, the cost of calling NumPy would outweigh the arithmetic."""


@dataclass(frozen=True)
class Block:
    """Arrays for n rows. The event is in (lower, upper], or at `lower` if they are equal.

    `matrices` is keyed by part ("", "ancillary", "cure"), and `strata` holds codes. Rows that are
    only to be predicted need no times. `background` is the population's hazard at `lower`, in a
    model of the excess hazard. For all-cause predictions, the part "population" has each row's
    place in the rate table.
    """

    matrices: dict[str, Array]
    offset: Array | None = None
    strata: Array | None = None
    lower: Any = None
    upper: Any = None
    entry: Array | None = None
    cutoff: Array | None = None
    weights: Any = None
    background: Array | None = None

    def observed(self, response: Surv, weights: Array) -> Block:
        """With a response, whose intervals are cut down to the truncation bounds."""
        lower, upper = response.bounds
        entry = response.entry
        cutoff = response.right_trunc
        lower = lower if entry is None else np.maximum(lower, entry)
        upper = upper if cutoff is None else np.minimum(upper, cutoff)
        return replace(self, lower=lower, upper=upper, entry=entry, cutoff=cutoff, weights=weights)

    def __len__(self) -> int:
        return len(self.matrices[""])

    def __getitem__(self, rows: Any) -> Block:
        arrays = {k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return Block({name: x[rows] for name, x in self.matrices.items()}, **arrays)

    @property
    def window(self) -> tuple[Array, Array]:
        """The truncation bounds, infinite where there are none."""
        none = np.full(len(self), np.inf)
        entry = -none if self.entry is None else self.entry
        return entry, none if self.cutoff is None else self.cutoff


@dataclass(frozen=True)
class LinearPart:
    """How one of a family's predictors depends on its run of parameters, which have `names`.

    Its columns are `constants` indicators (a single one, or one for each stratum), the matrix
    `part` without an intercept, then `levels` indicators of the strata after the first. `centre`
    is taken from them, and the constants absorb it. If `columns` is given, only those of the
    matrix are used.
    """

    names: list[str]
    part: str | None
    constants: int
    levels: int
    centre: Array
    columns: Array | None = None

    def design(self, block: Block) -> Array:
        """(n, columns)."""
        columns = [] if self.part is None else [block.matrices[self.part]]
        if self.columns is not None:
            columns = [x[:, self.columns] for x in columns]
        if self.constants > 1:  # these replace the part's intercept
            assert block.strata is not None
            indicators = block.strata[:, None] == np.arange(self.constants)
            columns = [indicators, *(x[:, 1:] for x in columns)]
        if self.levels:
            assert block.strata is not None
            columns.append(block.strata[:, None] == 1 + np.arange(self.levels))
        if not columns:
            return np.ones((len(block), len(self.names)))
        return (columns[0] if len(columns) == 1 else np.hstack(columns)) - self.centre


@dataclass(frozen=True)
class ParametricSpec:
    """A model, without its data: the family, and a `LinearPart` for each of its predictors."""

    family: Family
    parts: list[LinearPart]
    length_biased: bool = False

    @property
    def uncured(self) -> Family:
        """The family of those who will have the event: the family itself, if nobody is cured."""
        return self.family.uncured if isinstance(self.family, CureMixture) else self.family

    @cached_property
    def runs(self) -> list[slice]:
        """Where each predictor's parameters are."""
        stops = np.cumsum([len(part.names) for part in self.parts]).tolist()
        return [slice(a, b) for a, b in zip([0, *stops], stops, strict=False)]

    @property
    def size(self) -> int:
        return self.runs[-1].stop

    def basis(self) -> Array:
        """The matrix that turns working (centred) parameters into natural ones."""
        basis = np.eye(self.size)
        for part, run in zip(self.parts, self.runs, strict=True):
            basis[run.start : run.start + part.constants, run] -= part.centre
        return basis

    def predictors(self, block: Block, working: Array) -> tuple[list[Array], list[Jet]]:
        """Each predictor's design, and its values as a variable to differentiate by."""
        designs = [part.design(block) for part in self.parts]
        values = []
        for j, (part, run) in enumerate(zip(self.parts, self.runs, strict=True)):
            # A predictor that is the same for all rows stays a scalar, which saves time.
            alone = part.part is None and len(part.names) == 1
            value = working[run.start] if alone else designs[j] @ working[run]
            if j == 0 and block.offset is not None:
                value = value + block.offset
            values.append(Jet(value, {j: 1.0}))
        if "population" in block.matrices:  # known for each row, and so without derivatives
            values += [Jet(column) for column in block.matrices["population"].T]
        return designs, values

    def gradient(self, designs: list[Array], result: Jet) -> Array:
        """(n, parameters): the derivatives of each row's `result`."""
        out = np.zeros((len(designs[0]), self.size))
        for j, slope in result.grad.items():
            out[:, self.runs[j]] = designs[j] * np.reshape(slope, (-1, 1))
        return out

    def chunks(self, n: int, repeats: int = 1) -> Iterator[slice]:
        """Slices of n rows, short enough that their designs and jets stay small."""
        # A row takes a line of the designs, a Hessian by predictor, or some 16 temporary arrays.
        numbers_per_row = max(self.size, len(self.parts) ** 2, 16)
        step = max(max(_LEAST_CHUNK, _CHUNK_NUMBERS // numbers_per_row) // repeats, 1)
        return (slice(start, start + step) for start in range(0, n, step))


def contributions(spec: ParametricSpec, block: Block, p: Predictors) -> Jet:
    """Each row's log likelihood, unweighted."""
    family, lower, upper = spec.family, block.lower, block.upper
    exact = lower == upper

    def log_density(i: Any) -> Jet:
        t, of_rows = lower[i], take(p, i)
        if block.background is None:
            return family.log_density(t, of_rows)
        hazard = family.signed_hazard(t, of_rows) + block.background[i]
        return jets.log(hazard) + family.log_survival(t, of_rows)

    seen = cases(
        (exact, log_density),
        (~exact, lambda i: family.log_between(lower[i], upper[i], take(p, i))),
    )
    if spec.length_biased:  # without entry times, an exact time has the density t f(t) / mean
        lengths = np.log(np.where(exact, lower, 1.0)) if block.entry is None else 0.0
        return seen + lengths - family.log_mean(len(block), p)
    if block.entry is None and block.cutoff is None:
        return seen
    return seen - family.log_between(*block.window, p)


def evaluate(spec: ParametricSpec, block: Block, working: Array) -> Derivatives:
    """The log likelihood of the rows, with its score and information.

    Predictor j is X_j b_j. With w the weights and l the rows' terms, the score for b_j is X_j' (w
    dl/dj), and the information between b_i and b_j is -X_i' diag(w d2l/di dj) X_j.
    """
    loglik = 0.0
    score = np.zeros(spec.size)
    information = np.zeros((spec.size, spec.size))
    for rows in spec.chunks(len(block)):
        chunk = block[rows]
        designs, p = spec.predictors(chunk, working)
        terms = contributions(spec, chunk, p)
        loglik += float(chunk.weights @ terms.value)
        for j, slope in terms.grad.items():
            score[spec.runs[j]] += (chunk.weights * slope) @ designs[j]
        for (i, j), curvature in terms.hess.items():
            weights = chunk.weights * -curvature
            a, b = spec.runs[i], spec.runs[j]
            if i == j:
                information[a, a] += gram(designs[i], weights)
            else:
                information[a, b] += designs[i].T @ (designs[j] * weights[:, None])
                information[b, a] = information[a, b].T
    return Derivatives(loglik, score, information)


def scores(spec: ParametricSpec, block: Block, working: Array) -> Array:
    """(n, parameters): each row's contribution to the score, unweighted."""
    out = np.empty((len(block), spec.size))
    for rows in spec.chunks(len(block)):
        designs, p = spec.predictors(block[rows], working)
        out[rows] = spec.gradient(designs, contributions(spec, block[rows], p))
    return out


def score_products(spec: ParametricSpec, block: Block, working: Array) -> Array:
    """The weighted sum of the outer products of `scores`."""
    return gram(scores(spec, block, working), block.weights)


def cross_products(spec: ParametricSpec, block: Block) -> list[Array]:
    """X'X of each predictor's design. Those of blocks add, and show which columns are aliased."""
    return [
        sum(gram(part.design(block[rows])) for rows in spec.chunks(len(block)))  # type: ignore[misc]
        for part in spec.parts
    ]
