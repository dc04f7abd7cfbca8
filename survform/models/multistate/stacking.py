"""A multi-state model as one stratified Cox model (de Wreede, Fiocco and Putter 2010).

Each row is repeated for every transition out of its state. A copy has that transition's event, its
covariates in the columns of that transition's coefficients, and its baseline as a stratum.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from survform import limits
from survform.data.values import Factor
from survform.errors import held_warnings
from survform.formula.design import Design, Term
from survform.models.cox.model import CoxPH
from survform.models.multistate.histories import Histories
from survform.numerics import Array


def transition_pairs(rows: Histories) -> Array:
    """(h, 2): the states from and to of each transition that occurs, in order."""
    codes = np.unique((rows.origin * len(rows.states) + rows.target)[rows.target >= 0])
    return np.column_stack(np.divmod(codes, len(rows.states)))


@dataclass(frozen=True)
class Layout:
    """Where the coefficients of h transitions are among the parameters.

    `columns` is (h, p + 1): the parameter of each column of the design, or -1; and lastly that of
    the transition's baseline against the one that it shares. `baseline` is the transition
    whose baseline it has. `blocks` gives the number of parameters that each term has in each
    transition or set of them, in the order of `names`.
    """

    columns: Array
    baseline: Array
    names: list[str]
    blocks: dict[str, int]

    @classmethod
    def of(
        cls, design: Design, labels: list[str], users: Array, baseline: Array, scaled: Array
    ) -> Layout:
        """Number the parameters, by transition and then by term, with the baselines' ratios last.

        `users` is (h, terms): the first transition that has the same coefficients, or -1. `scaled`
        marks the transitions whose baseline is a multiple of the one that they share.
        """
        columns = np.full((len(labels), len(design.column_names) + 1), -1)
        names: list[str] = []
        blocks = {}
        for h, t in np.argwhere(users == np.arange(len(labels))[:, None]).tolist():
            term = design.terms[t]
            together = np.flatnonzero(users[:, t] == h)
            prefix = _joined([labels[k] for k in together])
            columns[together, term.start : term.stop] = len(names) + np.arange(len(term.columns))
            names += [f"{prefix}:{name}" for name in design.column_names[term.start : term.stop]]
            blocks[f"{prefix}:{term.label}"] = len(term.columns)
        for h in np.flatnonzero(scaled).tolist():
            columns[h, -1] = len(names)
            names.append(f"ph({labels[h]}/{labels[baseline[h]]})")
            blocks[names[-1]] = 1
        return cls(columns, baseline, names, blocks)

    @property
    def idle(self) -> Array:
        """The transitions whose likelihood is a constant, since no parameter bears on them."""
        return ~np.isin(self.baseline, self.baseline[(self.columns >= 0).any(axis=1)])

    def by_transition(self, params: Array) -> Array:
        """(h, p + 1): the `params` in the places of `columns`, and zero elsewhere."""
        return np.append(params, 0.0)[self.columns]

    def spread(self, x: Array, h: int) -> Array:
        """The rows `x` of the design as transition h has them, with a column for each parameter."""
        # One spare column, the last, takes whatever has the place -1.
        out = np.zeros((len(x), len(self.names) + 1))
        out[:, self.columns[h, :-1]] = x
        out[:, self.columns[h, -1]] = 1.0
        return out[:, :-1]


def _joined(labels: list[str]) -> str:
    """A name for some transitions: "a|b->c" if they leave or enter one state."""
    origins, targets = (list(dict.fromkeys(s.partition("->")[k] for s in labels)) for k in (0, 2))
    if len(origins) == 1 or len(targets) == 1:
        return f"{'|'.join(origins)}->{'|'.join(targets)}"
    return "&".join(labels)


@dataclass(frozen=True)
class _StackedDesign(Design):
    """The design of the stacked rows, whose columns are named as the parameters are."""

    names: list[str]

    @property
    def column_names(self) -> list[str]:  # type: ignore[override]
        return self.names


@dataclass(frozen=True)
class Stack:
    """The Cox `model` of the copies, and each one's `source` row and `transition`.

    `strata` is (n, h): the model's stratum for each row and transition, or -1 if it has none such.
    """

    model: CoxPH
    source: Array
    transition: Array
    strata: Array

    @classmethod
    def of(cls, model: Any, usable: Array, strata: Array) -> Stack:
        """`usable` and `strata` broadcast to (n, h): whether a row has all the variables of a
        transition, and its stratum there."""
        frame = model.frame
        rows = model._histories
        layout = model._layout
        pairs = model._state_pairs
        transition, source = np.nonzero((usable & (rows.origin[:, None] == pairs[:, 0])).T)
        limits.check_result_size(
            len(source), len(layout.names), "The stacked rows", "Use fewer terms or states."
        )
        x = np.vstack(
            [layout.spread(frame.exog[source[transition == h]], h) for h in range(len(pairs))]
        )
        response = frame.response[source]
        response.status = (rows.target[source] == pairs[transition, 1]).astype(np.int32)
        response.states = None
        # A stratum of the stacked model is a baseline within a stratum of the data.
        keys = layout.baseline * (int(strata.max()) + 1) + strata
        levels, codes = np.unique(keys[source, transition], return_inverse=True)
        # Without an id, the copies of one row are still one subject.
        groups = {"id": Factor(np.arange(len(frame)), np.arange(len(frame)))} | frame.groups
        stops = np.cumsum(list(layout.blocks.values()), dtype=int).tolist()
        terms = [
            Term(label, [label], [False], stop - size, stop)
            for (label, size), stop in zip(layout.blocks.items(), stops, strict=True)
        ]
        stacked = replace(frame, matrices={}, groups=groups).take(
            source,
            response=response,
            matrices={"": x},
            strata=Factor(codes, levels),
            recipe=replace(
                frame.recipe, designs={"": _StackedDesign({}, terms, [], False, layout.names)}
            ),
        )
        with held_warnings():  # the model itself has given them
            cox = CoxPH(
                model.request, ties=model.options["ties"], robust=model.robust, _frame=stacked
            )
        place = np.minimum(np.searchsorted(levels, keys), len(levels) - 1)
        return cls(cox, source, transition, np.where(levels[place] == keys, place, -1))
