"""Complex surveys: strata, sampling units and finite populations, or replicate weights.

Variances are by linearisation (Binder 1983). Let z be the total influence of a sampling unit's
rows. If n units were drawn from the N of a stratum, that stratum adds

    (1 - n / N) n / (n - 1) sum (z - mean z)^2.

With replicate weights the variance is sum_r scale_r (estimate_r - estimate)^2. To first order,
estimate_r - estimate is the sum of each row's influence times w_r / w - 1.
"""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

import numpy as np
from scipy import special

from survform.data.values import Factor, is_missing, to_numbers
from survform.errors import DataError, OptionError, check_choice, check_texts, listing, warn
from survform.formula.weighting import (
    Expansion,
    Scheme,
    Weighed,
    Weighting,
    check_column,
    read_weights,
    refuse_missing,
    varies_within,
)
from survform.inference.sampling.stages import Multistage, by_stage
from survform.numerics import Array, ratio
from survform.numerics.linalg import gram, group_sums, independent_columns

LONELY = ("raise", "adjust", "certainty")
_UNLIKE_WEIGHTS = 5
"""Replicate weights estimate the same population size as the weights. If the totals differ by this
factor, the replicates are probably multipliers of the weights."""
_FEW_SHARED = 0.25
"""Labels that start afresh in each stratum mostly recur. If a smaller share than this do, they
look like mistakes."""
_FAR_FEWER = 0.5
_LEAST_COVERAGE = 0.94
"""Uneven weights are warned of if the effective degrees of freedom are below this share of the
design's, and that brings a 95% confidence interval below this coverage."""
_EVERY_ROW = "The survey design needs it for every row, outside any subset too. Fill it in."


@dataclass(frozen=True)
class Stratified(Scheme):
    """Units drawn within strata. `unit` is each row's, `stratum` each unit's.

    The variance is the sum over strata of `factor` times the squares of the units' totals about
    their mean. A unit that has no row has a total of zero, and still counts. A stratum's only
    unit is measured from zero, which is the mean of all units' influence.
    """

    unit: Array
    stratum: Array
    factor: Array
    per_row = ("unit",)

    @property
    def clusters(self) -> Array:
        return self.unit

    @property
    def _share(self) -> Array:
        """For each stratum, a unit's weight in its mean: 1 / n, or 0 for a lonely unit."""
        sizes = np.bincount(self.stratum, minlength=len(self.factor))
        return np.asarray(ratio(sizes > 1, sizes))

    def totals(self, influence: Array) -> Array:
        totals = group_sums(self.unit, len(self.stratum), np.ones(len(influence)), influence)
        means = group_sums(self.stratum, len(self.factor), self._share[self.stratum], totals)
        totals -= means[self.stratum]
        totals *= np.sqrt(self.factor)[self.stratum, None]
        return totals

    def effective_df(self, weights: Array) -> float:
        """`satterthwaite_df`, for rows that have these `weights`."""
        of_unit = np.bincount(self.unit, (weights / weights.max()) ** 2, len(self.stratum))
        total = np.bincount(self.stratum, of_unit, len(self.factor))
        squares = np.bincount(self.stratum, of_unit**2, len(self.factor))
        return satterthwaite_df(self.factor, self._share, total, squares)

    def expansion(self) -> Expansion:
        """By sum (z - mean z)^2 = sum z^2 - (sum z)^2 / n: squares of units, less squares of
        strata.
        """
        strata = self.stratum[self.unit]
        of_unit = np.sqrt(self.factor)
        of_stratum = np.sqrt(self.factor * self._share)
        return Expansion([(1, self.unit, of_unit[strata]), (-1, strata, of_stratum[strata])])


def satterthwaite_df(factor: Array, share: Array, total: Array, squares: Array) -> float:
    """The degrees of freedom of a stratified variance: 2 mean^2 / variance.

    A unit's total is taken to have a variance a that is the sum of its squared weights. Each
    stratum has the `total` of a, the sum of its `squares`, and the `share` 1 / n. Its sum of
    squares then has the mean (1 - 1 / n) sum a, and half its variance is
    (1 - 2 / n) sum a^2 + (sum a / n)^2. In one large stratum this is Kish's effective number,
    (sum a)^2 / sum a^2, and with equal units and strata it is the units less the strata.
    """
    mean = factor @ ((1 - share) * total)
    half_variance = factor**2 @ ((1 - 2 * share) * squares + (share * total) ** 2)
    return float(ratio(mean**2, half_variance, np.inf))


@dataclass(frozen=True)
class Replicates(Scheme):
    """The (n, R) `ratios` of replicate weights to the weights, and each replicate's `scale`.

    Coefficients and product-limit curves are estimated again with each replicate's weights. For
    all else, `totals` gives a replicate's change in the estimate to first order.
    """

    ratios: Array
    scale: Array
    per_row = ("ratios",)

    @property
    def _loads(self) -> Array:
        """(n, R): what multiplies each row's influence in each replicate's term of `totals`."""
        return (self.ratios - 1) * np.sqrt(self.scale)

    def totals(self, influence: Array) -> Array:
        return np.sqrt(self.scale)[:, None] * (self.ratios.T @ influence - influence.sum(axis=0))

    def expansion(self) -> Expansion:
        basis_weights = self._loads
        return Expansion([], basis_weights, basis_weights)


@dataclass(frozen=True)
class Survey(Weighting):
    """A complex survey design: sampling weights, clusters and strata, like R's ``svydesign``.

    Pass it as ``weights=``. The standard errors are design-based, by Taylor linearisation or from
    replicate weights.

    Parameters
    ----------
    weights : str
        Each row's sampling weight. Like `psu`, `strata` and `fpc`, it is a column's name or an R
        expression.
    psu : str, optional
        The primary sampling unit (PSU); by default the analysis's `id`, or else the row. Labels may
        start afresh in each stratum, as with R's ``nest=TRUE``. As in R's ``ids``,
        ``"clinic + patient"`` names the unit of each stage, and ``"1"`` means no clusters.
    strata : str, optional
        The strata within which the sampling units were drawn. With stages, ``"a + b"`` gives those
        of each.
    fpc : str, optional
        The finite population correction: the number of sampling units in the stratum's population
        or, if no value is above 1, the sampling fraction. Without it, units are taken as drawn with
        replacement. With stages, ``"N1 + N2"`` gives that of each.
    lonely : {"raise", "adjust", "certainty"}
        What to do with a stratum that has only one PSU: raise an error, centre it on the mean of
        all PSUs (which is conservative), or take it to add no variance.
    replicates : list of str, optional
        Columns of replicate weights, in place of `psu`, `strata` and `fpc`. Each is a whole
        weight, and not a factor on `weights`.
    scale : float or list of float
        With `replicates`, the multiplier of each one's squared change in the estimate: (R - 1) / R
        for a simple jackknife, 1 / R for balanced repeated replication, 1 / (R (1 - rho)^2) for
        Fay's. The survey's documentation states it.
    df : float, optional
        The degrees of freedom of every confidence interval and test, in fits and curves alike,
        where the survey's documentation states them. ``float("inf")`` gives normal intervals.

    Notes
    -----
    With z the total influence of a unit's rows, and n units drawn from the N of a stratum, the
    variance is the sum over strata of (1 - n / N) n / (n - 1) sum (z - mean z)^2. Each later
    stage adds the same sum within the units before it, times their n / N. So without `fpc`, only
    the first stage counts.

    For a subpopulation (domain) analysis, give the whole table and ``subset=``. The units outside
    it keep their place in the design, as do those lost to missing values. The design's degrees of
    freedom are the number of PSUs minus the number of strata, counting those that have rows in use,
    or the rank of the replicate weights less one. A curve's confidence intervals use Student's t on
    that number. Those of a fit, and its p-values and predictions, use one fewer for each parameter
    but the first. If a few units carry much of the weight, a warning gives a smaller number for
    `df`.

    References
    ----------
    Binder (1992). Fitting Cox's proportional hazards models from survey data. Biometrika 79.

    Examples
    --------
    >>> import survform as sf
    >>> lung = sf.datasets.load("lung").dropna(subset="inst").assign(w=lambda d: 10 * d.sex)
    >>> fit = sf.coxph("Surv(time, status) ~ age", lung, weights=sf.Survey("w", psu="inst"))
    >>> dict(fit.model.sample.facts())["Design df"]
    '17'
    """

    weights: str
    psu: str | None = None
    strata: str | None = None
    fpc: str | None = None
    lonely: str = "raise"
    replicates: Sequence[str] | None = None
    scale: Any = None
    df: float | None = None

    def __post_init__(self) -> None:
        check_column("The weight", self.weights)
        for name in ("psu", "strata", "fpc"):
            check_column(f"{name}=", getattr(self, name), optional=True)
        check_choice("lonely", self.lonely, LONELY)
        if self.df is not None:
            is_number = isinstance(self.df, numbers.Real) and not isinstance(self.df, bool)
            if not (is_number and self.df >= 1):
                raise OptionError(
                    f"df={self.df!r} must be a number of degrees of freedom, 1 or more. Remove it "
                    "for those of the survey design, or give float('inf') for normal confidence "
                    "intervals."
                )
            object.__setattr__(self, "df", float(self.df))
        if self.replicates is None:
            if self.scale is not None:
                raise OptionError("scale= is for replicates=. Give those too, or remove it.")
            return
        names = check_texts("replicates", self.replicates)
        if self.psu or self.strata or self.fpc or self.lonely != "raise":
            raise OptionError(
                "Replicate weights already hold the design of the survey. Remove psu=, strata=, "
                "fpc= and lonely=."
            )
        if len(set(names)) < max(len(names), 2):
            raise OptionError(f"replicates= needs two or more different columns: {listing(names)}.")
        try:
            scale = np.broadcast_to(np.array(self.scale, dtype=float), len(names))
        except (TypeError, ValueError):
            scale = np.array([np.nan])
        if not (np.isfinite(scale).all() and (scale >= 0).all() and scale.any()):
            raise OptionError(
                f"scale= must be one positive number, or one for each of the {len(names)} "
                "replicates: (R - 1) / R for a simple jackknife, or 1 / R for balanced repeated "
                "replication. The survey's documentation states it."
            )
        object.__setattr__(self, "replicates", tuple(names))
        object.__setattr__(self, "scale", tuple(scale.tolist()))

    def _expressions(self) -> list[str]:
        given = (self.weights, self.psu, self.strata, self.fpc, *(self.replicates or ()))
        return [text for text in given if text is not None]

    def _weigh(self, evaluated: Any, rows: Array) -> Weighed:
        check_no_cluster(evaluated.role("cluster") is not None)
        request = evaluated.request
        weights = read_weights(request, self.weights)[rows]
        if not weights.any():
            return Weighed(weights)
        if self.replicates is None:
            scheme, text, df = self._staged(request, evaluated.role("id"), rows, weights > 0)
        else:
            scheme, text, df = self._replicated(request, rows, weights)
        effective = scheme.effective_df(weights) if isinstance(scheme, Stratified) else np.inf
        return self._weighed(weights, weights.sum(), scheme, text, df, effective)

    def _weighed(
        self, weights: Array, total: float, scheme: Scheme, text: str, df: int, effective: float
    ) -> Weighed:
        """The design with its facts, once its `df` and its `effective` ones have been checked."""
        if df < 1:
            raise DataError(
                "The rows in use leave the design no degrees of freedom: no stratum has two "
                "sampling units among them. Check psu= and strata=, or widen the subset."
            )
        if self.df is None:
            _warn_of_uneven_units(effective, df)
        facts = (
            ("Weights", f"survey weights {self.weights}, which add to {total:,.6g}"),
            ("Design", text),
            ("Design df", f"{df:,}" if self.df is None else f"{self.df:,g} (given)"),
        )
        return Weighed(weights, scheme, facts, self.df or df, df_given=self.df is not None)

    def _replicated(self, request: Any, rows: Array, weights: Array) -> tuple[Scheme, str, int]:
        """The scheme of replicate weights, its description, and its degrees of freedom."""
        names = self.replicates or ()
        columns = np.array([read_weights(request, name)[rows] for name in names]).T
        odd = (weights == 0) & columns.any(axis=1)
        if odd.any():
            raise DataError(
                f"{self.weights} is 0 at index {listing(request.columns.index[rows[odd][:6]])}, "
                "where a replicate weight is not. Correct one or the other."
            )
        if not 1 / _UNLIKE_WEIGHTS < columns.sum(axis=0).mean() / weights.sum() < _UNLIKE_WEIGHTS:
            raise DataError(
                f"The replicates average {columns.mean():.3g} and the weights "
                f"{weights.mean():.3g}, so they look like factors. Multiply each by "
                f"{self.weights}, as in '{names[0]} * {self.weights}'."
            )
        df = int(independent_columns(gram(columns)).sum()) - 1
        scheme = Replicates(ratio(columns, weights[:, None]), np.array(self.scale))
        return scheme, f"{len(names):,} replicate weights", df

    def _stages(self, request: Any) -> list[Survey]:
        """A one-stage design for each stage."""
        units, strata, fpc = (by_stage(request, text) for text in (self.psu, self.strata, self.fpc))
        count = max(len(units), 1)
        if count == 1 and len(fpc) > 1:  # with one stage it can be a sum, which is warned of
            fpc = [f"I({self.fpc})"]
        for name, given, remedy in (
            ("strata", strata, f"For their combinations, write 'interaction({', '.join(strata)})'"),
            ("fpc", fpc, f"For their sum, write 'I({self.fpc})'"),
        ):
            if len(given) > count:
                raise OptionError(
                    f"{name}={getattr(self, name)!r} names {len(given)} stages of sampling, but "
                    f"psu= has {count}. Name each stage's unit, as in psu='clinic + patient'. "
                    f"{remedy}."
                )
        # R writes ~1 or ~0 for units that are the rows.
        psu = [
            None if text in ("0", "1") and text not in request.columns else text for text in units
        ]
        return [
            replace(self, psu=unit, strata=stratum, fpc=size)
            for unit, stratum, size in zip_longest(psu or [None], strata, fpc)
        ]

    def _by_stage(self, request: Any) -> list[Survey]:
        """The stages that add to the variance: the first, and any after a finite population."""
        stages = self._stages(request)
        for text in filter(None, (stage.psu for stage in stages[1:])):
            labels_of(request, text)  # a misspelt stage is refused even if it adds nothing
        return stages[: 1 + sum(stage.fpc is not None for stage in stages)]

    def _staged(
        self, request: Any, subject: Factor | None, rows: Array, used: Array
    ) -> tuple[Scheme, str, int]:
        """The scheme of `rows`, its description, and the first stage's degrees of freedom."""
        in_use = rows[used]
        schemes: list[Stratified] = []
        texts = []
        df = 0
        # A stage's strata lie within the units of the stage `before`: at first, the whole table.
        before = Factor(np.zeros(len(request.columns), np.intp), np.array(["all"], dtype=object))
        reached = np.ones(1)  # the chance that each unit of the stage before was drawn
        varies = False
        for stage in self._by_stage(request):
            strata = before if stage.strata is None else labels_of(request, stage.strata)
            if schemes and stage.strata is not None:
                nested, outer, _ = _nested(strata, before)
                strata = Factor(nested, before.levels[outer])
            chance = np.zeros(len(strata.levels))
            chance[strata.codes] = reached[before.codes]
            scheme, drawn, text = stage._stratified(request, strata, subject, in_use, chance)
            inside = np.unique(strata.codes[in_use])
            varies |= bool(scheme.factor[inside].any())
            if not schemes:
                df = len(np.unique(scheme.unit[in_use])) - len(inside)
            schemes.append(scheme[rows])
            texts.append(text)
            before = stage._named_units(request, scheme)
            reached = (chance * drawn)[scheme.stratum]
        check_varies(varies)
        if len(schemes) == 1 and len(by_stage(request, self.fpc)) > 1:
            self._warn_of_summed_fpc()
        whole = schemes[0] if len(schemes) == 1 else Multistage(tuple(schemes))
        return whole, "; then ".join(texts), df

    def _warn_of_summed_fpc(self) -> None:
        warn(
            f"psu= has one stage, so fpc={self.fpc!r} is taken as a sum. For stages, name the "
            f"unit of each, as in psu='clinic + patient'. For the sum, write 'I({self.fpc})'."
        )

    def _named_units(self, request: Any, scheme: Stratified) -> Factor:
        """The units as the strata of the next stage, with their labels for its messages."""
        names = np.arange(len(scheme.stratum))
        if self.psu is not None:
            psu = labels_of(request, self.psu)
            names[scheme.unit] = psu.codes
            names = psu.levels[names]
        return Factor(scheme.unit, names)

    def _stratified(
        self, request: Any, strata: Factor, subject: Factor | None, in_use: Array, chance: Array
    ) -> tuple[Stratified, Array, str]:
        """One stage on all rows, the share drawn of each stratum, and a description.

        `chance` is the probability that the stages before reached each stratum.
        """
        unit, stratum = self._units(request, strata, subject)
        sizes = np.bincount(stratum)
        inside = np.bincount(strata.codes[in_use], minlength=len(sizes)) > 0
        drawn = self._drawn(request, strata, sizes)
        factor, text = self._stratum_factors(strata.levels, sizes, inside, chance * (1 - drawn))
        return Stratified(unit, stratum, factor), drawn, text

    def _stratum_factors(
        self, names: Array, sizes: Array, inside: Array, factor: Array
    ) -> tuple[Array, str]:
        """The multiplier of each stratum's sum of squares, and a description of the stage.

        A stratum has `sizes` units, is `inside` if it has rows in use, and has the `factor` of
        its finite population.
        """
        lonely = (sizes == 1) & inside & (factor > 0)
        if lonely.any() and self.lonely == "raise":
            where = self.strata or ("the survey" if len(sizes) == 1 else f"the stage {self.psu}")
            raise DataError(
                f"The stratum {listing(names[lonely])} of {where} "
                "has only one sampling unit, so its variance is not known. Merge it with a like "
                "stratum, or give lonely='adjust' or lonely='certainty'. If rows were removed "
                "beforehand, give the whole table and subset= instead."
            )
        # n / (n - 1). A lonely unit counts once under "adjust", and otherwise not at all.
        factor = factor * np.where(sizes > 1, ratio(sizes, sizes - 1), self.lonely == "adjust")
        text = f"{sizes.sum():,} sampling units"
        if self.strata is not None:
            text += f" in {len(sizes):,} strata"
        if self.fpc is not None:
            text += ", finite population"
        if lonely.any():
            text += f", {lonely.sum():,} lonely ({self.lonely})"
        return factor, text

    def _units(self, request: Any, strata: Factor, subject: Factor | None) -> tuple[Array, Array]:
        """Each row's unit, numbered across the strata, and each unit's stratum."""
        if self.psu is not None:
            psu = labels_of(request, self.psu)
            unit, stratum, label = _nested(psu, strata)
            if self.strata is not None:
                self._check_labels(psu, stratum, label)
        elif subject is not None:
            refuse_missing(subject, "id", request.columns.index, _EVERY_ROW)
            unit, stratum, _ = _nested(subject, strata)
        else:
            return np.arange(len(strata)), strata.codes
        if subject is not None:
            known = np.flatnonzero(~is_missing(subject))
            split = known[varies_within(subject.codes[known], unit[known])]
            refuse_split_subjects(subject.levels[np.unique(subject.codes[split])[:6]])
        return unit, stratum

    def _check_labels(self, psu: Factor, stratum: Array, label: Array) -> None:
        """Refuse labels of units that are ambiguous.

        Labels either start afresh in each stratum or run through them all. Where only a few recur,
        each may be two units, or one whose stratum was mistyped.
        """
        homes = np.bincount(label)
        has_unshared = np.bincount(stratum, homes[label] == 1) > 0
        self._check_shared_labels((homes > 1).mean(), has_unshared, psu.levels[homes > 1])

    def _check_shared_labels(self, share: float, has_unshared: Array, shared: Array) -> None:
        """`_check_labels`, given the `share` of labels that recur, and some that are `shared`."""
        if 0 < share < _FEW_SHARED and has_unshared.all():
            raise DataError(
                f"The unit {listing(shared)} of {self.psu} is in several strata, "
                f"though most units are in one. Correct {self.strata} or, if they are different "
                f"units, write psu='interaction({self.strata}, {self.psu})'."
            )

    def _drawn(self, request: Any, strata: Factor, sizes: Array) -> Array:
        """The share of each stratum's units that was drawn."""
        if self.fpc is None:
            return np.zeros(len(sizes))
        given = self._read_fpc(request)
        value = np.zeros(len(sizes))
        value[strata.codes] = given
        changes = np.bincount(strata.codes, given != value[strata.codes], len(sizes)) > 0
        return self._share_drawn(value, changes, strata.levels, sizes)

    def _read_fpc(self, request: Any) -> Array:
        assert self.fpc is not None
        given = to_numbers(request.row_value(self.fpc), self.fpc)
        refuse_missing(given, self.fpc, request.columns.index, _EVERY_ROW)
        return given

    def _share_drawn(self, value: Array, changes: Array, names: Array, sizes: Array) -> Array:
        """`_drawn`, from each stratum's `value` of fpc and whether that `changes` within it."""
        if changes.any():
            raise DataError(
                f"fpc={self.fpc!r} changes within the stratum {listing(names[changes])}. Give all "
                "its rows the number of units in its population."
            )
        share = value if value.max() <= 1 else ratio(sizes, value, np.inf)
        if (bad := (share < 0) | (share > 1)).any():
            raise DataError(
                f"fpc={self.fpc!r} is {listing(value[bad])} in the stratum "
                f"{listing(names[bad])}, from which {listing(sizes[bad])} units were "
                "drawn. Give the number of units in its population."
            )
        return share


def check_no_cluster(clustered: bool) -> None:
    if clustered:
        raise OptionError(
            "A survey has its own independent units, the primary sampling units (PSUs). Remove "
            "the cluster, and name it as sf.Survey(..., psu=...) if it is the unit that was "
            "sampled."
        )


def check_varies(varies: bool) -> None:
    """Refuse a design in which no stratum adds to the variance."""
    if not varies:
        raise DataError(
            "Every sampling unit was sure to be drawn, so the survey has no sampling variance. "
            "For standard errors that refer to a wider population, remove fpc=."
        )


def refuse_split_subjects(ids: Array) -> None:
    """Refuse any subjects whose rows are not all in one sampling unit."""
    if len(ids):
        raise DataError(
            f"The rows of id {listing(ids)} lie in different strata or sampling units. Give each "
            "subject those in which it was sampled, and an id that no other subject has."
        )


def _warn_of_uneven_units(effective: float, df: int) -> None:
    """Warn if a few units carry so much weight that Student's t on `df` is too narrow."""
    if effective >= _FAR_FEWER * df:
        return
    coverage = 2 * special.stdtr(effective, special.stdtrit(df, 0.975)) - 1
    if coverage < _LEAST_COVERAGE:
        advised = max(round(effective), 1)
        warn(
            "A few sampling units carry much of the weight, so the variance is as uncertain as one "
            f"on {advised} degree(s) of freedom, and not on the design's {df:,}. Confidence "
            f"intervals may be too narrow. Give sf.Survey(..., df={advised})."
        )


def labels_of(request: Any, text: str) -> Factor:
    """The column or expression `text` as a factor, which may have no missing value."""
    value = request.row_value(text)
    refuse_missing(value, text, request.columns.index, _EVERY_ROW)
    return Factor.of(value, text).used()


def _nested(inner: Factor, strata: Factor) -> tuple[Array, Array, Array]:
    """Each row's pair of a stratum and a label, numbered, and each pair's stratum and label."""
    width = len(inner.levels)
    pairs = Factor.of((strata.codes * width + inner.codes).astype(float), "psu")
    return pairs.codes, *np.divmod(pairs.levels.astype(np.intp), width)
