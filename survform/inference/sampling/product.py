"""Weights of several kinds multiplied together, as in ``Survey(...) * Propensity(...)``.

A survey comes first, whatever the order in which the factors were written. Each other factor is
then estimated with the survey's weights, so that it describes the population and not the sample
(Ridgeway, Kovalchik, Griffin and Kabeto 2015). The variance is the survey's, if there is one. It
accounts for the estimation of a single propensity, and takes any other weights as known.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from survform.advice import with_advice
from survform.data.values import Value
from survform.errors import OptionError
from survform.formula.request import Request
from survform.formula.selection import Evaluated
from survform.formula.weighting import Expansion, Scheme, Weighed, Weighting
from survform.inference.sampling.known import KnownWeights
from survform.inference.sampling.propensity import Estimated, Propensity
from survform.inference.sampling.survey import Replicates, Survey
from survform.numerics import Array
from survform.numerics.linalg import gram

if TYPE_CHECKING:
    from survform.analysis.tables.balance import Balance


@dataclass(frozen=True)
class EstimatedInSurvey(Scheme):
    """A survey's `design`, with weights that also depend on q estimated parameters.

    With u the rows' influence at fixed weights, D their (n, q) influence on the parameters and
    s = `slope`'u, the whole influence is u + D s. The design's totals are linear, so they are
    totals(u) + T s, where T = totals(D) is `on_parameters`. `cross` is the (n, q) matrix for which
    u'`cross` = totals(u)'T.
    """

    design: Scheme
    slope: Array
    cross: Array
    on_parameters: Array

    @property
    def clusters(self) -> Array | None:
        return self.design.clusters

    def totals(self, influence: Array) -> Array:
        return self.design.totals(influence) + self.on_parameters @ (self.slope.T @ influence)

    def expansion(self) -> Expansion:
        """The design's squares, plus (2 u'cross + s'T'T) s."""
        right = 2 * self.cross + self.slope @ gram(self.on_parameters)
        return Expansion(self.design.expansion().squares, self.slope, right)

    def __getitem__(self, rows: Any) -> Self:
        design = self.design[rows]
        return replace(self, design=design, slope=self.slope[rows], cross=self.cross[rows])


@dataclass(frozen=True)
class _Factor:
    """What one estimated factor gave, and the places `among` all the rows of those that it saw."""

    weighed: Weighed
    among: Array

    def at(self, time: Array | float, rows: Array) -> Array:
        """Its weights at `time`, for some of all the rows."""
        places = np.searchsorted(self.among, rows)
        if self.weighed.at is None:
            return np.asarray(self.weighed.weights[places])
        return self.weighed.at(time, places)


@dataclass(frozen=True, repr=False)
class Product(Weighting):
    """The product of two or more declared weights. `factors` are in the order of their stages."""

    factors: tuple[Weighting, ...]

    @classmethod
    def of(cls, left: Weighting, right: Weighting) -> Product:
        """``left * right``, if that has a meaning."""
        factors = sorted((*left._factors, *right._factors), key=lambda factor: factor._stage)
        if not all(factor._is_design for factor in factors):
            raise OptionError(
                "sf.Counts cannot be multiplied by other weights, whose standard errors need a row "
                "for each subject. Write the rows out, as in data.loc[data.index.repeat(data['n'])]"
                ". If they are sampling weights, use sf.Survey."
            )
        for k, factor in enumerate(factors):
            name = f"sf.{type(factor).__name__}"
            if factor in factors[:k]:
                raise OptionError(f"The same {name} is in the product twice. Remove one.")
            if k and factor._stage == factors[k - 1]._stage and not factor._can_repeat:
                raise OptionError(f"A product of weights can have only one {name}. Combine them.")
        return cls(tuple(factors))

    def __repr__(self) -> str:
        return " * ".join(map(repr, self.factors))

    @with_advice
    def balance(
        self, data: Any, *, subset: Any = None, context: dict[str, Any] | None = None
    ) -> Balance:
        """How alike the groups' covariates are, before and after the propensity's weights.

        A survey's weights apply both before and after. Censoring weights are 1 at the start of
        follow-up, where the groups are compared, so they have no part in it.

        Parameters
        ----------
        data : DataFrame
            A row for each subject. Those with a missing value in the propensity are left out.
        subset, context : optional
            As in `coxph`.

        Returns
        -------
        Balance
            As from `Propensity.balance`. Its `weights` include the survey's.

        Examples
        --------
        >>> import survform as sf
        >>> weights = sf.Survey("1 + age / 50") * sf.Propensity("sex ~ age", estimand="overlap")
        >>> table = weights.balance(sf.datasets.load("lung")).to_frame()
        >>> bool(table["after"].abs().max() < 1e-8)
        True
        """
        propensities = [factor for factor in self.factors if isinstance(factor, Propensity)]
        if len(propensities) != 1:
            raise OptionError(
                f"balance compares the groups of one sf.Propensity, but {self._name} has "
                f"{len(propensities)}. Call it on one Propensity, times any Survey. To check "
                "weights that change over time, use the fit's plot_weights()."
            )
        first = self.factors[0]
        survey_weights = first.weights if isinstance(first, Survey) else None
        return propensities[0]._balance(data, subset, context, survey_weights)

    @property
    def _factors(self) -> tuple[Weighting, ...]:
        return self.factors

    def _needed_values(self, request: Request) -> dict[str, Value]:
        each = (factor._needed_values(request) for factor in self.factors)
        return {label: value for values in each for label, value in values.items()}

    def _expressions(self) -> list[str]:
        return [text for factor in self.factors for text in factor._expressions()]

    def _settled(self, request: Request) -> Product:
        return Product(tuple(factor._settled(request) for factor in self.factors))

    def _for_used_rows(self) -> Product:
        return Product(tuple(factor._for_used_rows() for factor in self.factors))

    def _weigh(self, evaluated: Evaluated, rows: Array) -> Weighed:
        survey = Weighed(np.ones(len(rows)))
        models = self.factors
        has_survey = models[0]._stage == Weighting._stage
        if has_survey:
            survey = models[0]._weigh(evaluated, rows)
            models = models[1:]
        weights = survey.weights.copy()
        if not weights.any():
            return survey
        factors = []
        for model in models:
            # A row that an earlier factor left out, as by trimming, has no part in this model.
            among = np.flatnonzero(weights)
            sampled = survey.weights[among] if has_survey else None
            weighed = model._estimate(evaluated, rows[among], sampled)
            weights[among] *= weighed.weights
            factors.append(_Factor(weighed, among))
        first = factors[0].weighed.scheme
        if survey.scheme is None:
            scheme: Scheme = KnownWeights.of(evaluated, rows, weights > 0)
        elif len(factors) == 1 and isinstance(first, Estimated):
            scheme = _in_survey(survey.scheme, first, factors[0].among, weights > 0)
        else:
            scheme = survey.scheme
        facts = _merged([survey.facts, *(factor.weighed.facts for factor in factors)])
        at = _product_at(factors)
        if at is None and len(factors) > 1:
            facts += (("Standard errors", "take the weights as known"),)
        return replace(
            factors[-1].weighed,
            weights=weights,
            scheme=scheme,
            facts=facts,
            df=survey.df,
            df_given=survey.df_given,
            at=at,
        )


def _product_at(factors: list[_Factor]) -> Callable[[Array | float, Array], Array] | None:
    """`Weighed.at` for the product of the estimated `factors`, if any of them changes over time."""
    if all(factor.weighed.at is None for factor in factors):
        return None
    return lambda time, rows: np.prod([factor.at(time, rows) for factor in factors], axis=0)


def _merged(each: Sequence[tuple[tuple[str, str], ...]]) -> tuple[tuple[str, str], ...]:
    """The summary's lines of all the factors, with those of one name joined."""
    lines: dict[str, list[str]] = {}
    for facts in each:
        for name, text in facts:
            lines.setdefault(name, []).append(text)
    return tuple(
        (name, ("; times " if name == "Weights" else "; ").join(texts))
        for name, texts in lines.items()
    )


def _in_survey(design: Scheme, propensity: Estimated, among: Array, used: Array) -> Scheme:
    """The survey's `design`, accounting for a `propensity` that was fitted to the rows `among`."""
    kept = propensity[used[among]]
    rows = np.flatnonzero(used)
    slope = np.zeros((len(used), kept.slope.shape[1]))
    slope[rows] = kept.slope
    # A subject lies in one sampling unit, so any one of its rows can carry its influence.
    subjects, first = np.unique(kept.unit, return_index=True)
    influence = np.zeros_like(slope)
    influence[rows[first]] = kept.on_parameters[subjects]
    if isinstance(design, Replicates):
        # Each replicate moves the parameters, here by one Newton step, and they move its weights.
        moved = influence.T @ (design.ratios - 1)
        return replace(design, ratios=design.ratios * np.exp(slope @ moved))
    cross = np.zeros_like(slope)
    for sign, clusters, scale in design.expansion().squares:
        assert clusters is not None
        by_row = np.reshape(scale, (-1, 1))
        cross += sign * by_row * KnownWeights(clusters).totals(by_row * influence)[clusters]
    return EstimatedInSurvey(design, slope, cross, design.totals(influence))
