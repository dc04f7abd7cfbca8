"""The random effects' design: a sparse matrix Z, with a column for each coefficient of each group.

The effects of one group of a term are b = L u, where u is standard normal and L L' is their
variance (Bates, Maechler, Bolker and Walker 2015). Unlike the inverse of the variance, L exists
when a variance is zero or a correlation is 1, so those are points like any other.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from survform.data.values import Factor
from survform.numerics import Array
from survform.numerics.linalg import gram, inverse


@dataclass(frozen=True)
class RandomTerm:
    """A term such as ``1 + trt | site``: its `label`, its `group`, its coefficients' `names`."""

    label: str
    group: str
    names: list[str]


class RandomDesign:
    """The `matrix` Z of terms with these `groups` and (n, k) `slopes`.

    Its columns are in order of term, coefficient and group. A term's covariates are first made
    orthonormal, so that their units and origins do not matter to a search. These *working*
    effects give the real ones by ``bases[term] @ effects``.
    """

    def __init__(self, groups: Sequence[Factor], slopes: Sequence[Array]) -> None:
        self.sizes = [len(factor.levels) for factor in groups]
        self.bases = [np.linalg.cholesky(inverse(gram(z) / len(z))) for z in slopes]
        self.widths = [len(basis) for basis in self.bases]
        self.starts = np.append(0, np.cumsum(np.multiply(self.sizes, self.widths)))
        self.size = int(self.starts[-1])
        # Every row of Z has one entry for each coefficient of each term: that of its own group.
        values = np.hstack([z @ basis for z, basis in zip(slopes, self.bases, strict=True)])
        columns = np.hstack([self.places(k).T[factor.codes] for k, factor in enumerate(groups)])
        pointers = np.arange(0, values.size + 1, values.shape[1])
        entries = values.ravel(), columns.ravel(), pointers
        self.matrix = sparse.csr_array(entries, shape=(len(values), self.size))
        self.matrix.eliminate_zeros()

    def places(self, term: int) -> Array:
        """(coefficients, groups): a term's columns."""
        return np.arange(*self.starts[term : term + 2]).reshape(self.widths[term], -1)

    @cached_property
    def transposed(self) -> sparse.csc_array:
        """Z', kept because SciPy builds a new object at each transposition."""
        return self.matrix.T

    @cached_property
    def batches(self) -> list[Array]:
        """Sets of columns that share no row, the largest first: one for each coefficient."""
        return sorted(
            (row for k in range(len(self.sizes)) for row in self.places(k)), key=len, reverse=True
        )

    def for_each_group(self, factors: Sequence[Array]) -> sparse.csr_array:
        """The matrix that multiplies the effects of every group by their term's factor."""
        values, columns = [], []
        for k, factor in enumerate(factors):
            values.append(factor.repeat(self.sizes[k], axis=0).ravel())
            columns.append(np.tile(self.places(k).T.ravel(), len(factor)))
        pointers = np.append(0, np.repeat(self.widths, np.diff(self.starts)).cumsum())
        return sparse.csr_array((np.concatenate(values), np.concatenate(columns), pointers))
