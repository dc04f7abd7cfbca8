"""Inverse probability of treatment weights (IPTW), and the balance that they achieve.

A multinomial logistic regression with the parameters g gives e_k(x), the probability of
treatment k. A subject who had k has the weight w = h(x) / e_k(x), where the *tilt* h sets the
population (Li and Li 2019). If U_i is subject i's influence on an estimate with the weights held
fixed, its whole influence is

    U_i + D_i' sum_j (d log w_j / dg) U_j,

where D_i, the inverse information times the subject's score, is its influence on g. The sum of
the squares of these is the sandwich variance of the stacked estimating equations (Lunceford and
Davidian 2004). `varying` has the weights for a treatment that changes over follow-up.
"""

from __future__ import annotations

import numbers
import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survform.data.values import Factor, Value, level_label
from survform.errors import (
    DataError,
    FormulaError,
    OptionError,
    check_choice,
    check_flag,
    listing,
    warn,
)
from survform.formula.evaluate import special_name
from survform.formula.hindsight import reading_outcome
from survform.formula.request import Request
from survform.formula.selection import Evaluated, evaluate_variables, usable_rows
from survform.formula.side_formulas import has_dot, without_dot
from survform.formula.terms import Formula, expand, split
from survform.formula.weighting import (
    Expansion,
    Scheme,
    Weighed,
    Weighting,
    levels_at,
    read_weights,
    varies_within,
)
from survform.inference.sampling.known import KnownWeights
from survform.inference.sampling.late_entry import check_entry_balance, events_before_entry
from survform.inference.sampling.treatment_model import TreatmentModel
from survform.inference.sampling.varying import check_one_cluster, cumulative_weights
from survform.numerics import Array
from survform.numerics.linalg import gram, group_sums
from survform.numerics.weighted import effective_sizes

ESTIMANDS = {"ate": "the whole sample", "att": "the treated", "overlap": "the overlap population"}
_MOST_TREATMENTS = 20
"""A treatment with more values than this is probably a dose, or another number."""

# Rules of thumb for the warning of poor overlap.
_RARE = 0.05
"""A probability below this part of the treatment's share is rare: 0.025, for two equal groups."""
_MANY_RARE = 0.05
"""Overlap is poor if this share of the population has a rare probability of some treatment."""
_LEAST_WORTH = 0.25
"""It is also poor if weighting leaves a group with an effective size of this share or less."""

_NO_AND_YES = (["0", "1"], ["false", "true"])  # labels of which the second is plainly the treated
_CONTROL = re.compile(r"placebo|control|sham|standard|usual|untreated|unexposed|^no(ne)?$", re.I)


if TYPE_CHECKING:
    from survform.analysis.tables.balance import Balance


@dataclass(frozen=True)
class Estimated(Scheme):
    """Weights that depend on q estimated parameters.

    A unit moves an estimate directly, and again by moving the parameters and so every weight.
    `slope` is (n, q), the derivative of each row's log weight by the parameters, and
    `on_parameters` is (units, q), each unit's influence on them.
    """

    unit: Array
    slope: Array
    on_parameters: Array
    per_row = ("unit", "slope")

    @property
    def clusters(self) -> Array | None:
        return self.unit if np.bincount(self.unit).max() > 1 else None

    def totals(self, influence: Array) -> Array:
        direct = group_sums(self.unit, len(self.on_parameters), np.ones(len(influence)), influence)
        return direct + self.on_parameters @ (self.slope.T @ influence)

    def expansion(self) -> Expansion:
        """With U the direct totals, D `on_parameters` and s = slope'U, the squares of `totals`
        add up to U'U + (2 U'D + s'D'D) s.
        """
        right = 2 * self.on_parameters[self.unit] + self.slope @ gram(self.on_parameters)
        return Expansion([(1, self.clusters, 1.0)], self.slope, right)


@dataclass(frozen=True)
class Propensity(Weighting):
    """Inverse probability of treatment weights (IPTW), from a propensity score model.

    Pass it as ``weights=``. The standard errors account for the estimated propensity score, unless
    `varying`. Check the covariate balance with `balance`.

    The propensity score is fitted by logistic regression, multinomial for three or more treatments,
    on the rows that the analysis uses: those in its subset that are complete in both formulas. With
    `id`, each subject counts once, unless `varying`. To fit it to a survey, multiply the two:
    ``weights=sf.Survey(...) * sf.Propensity(...)``.

    Parameters
    ----------
    formula : str
        The treatment and its confounders, as in ``"trt ~ age + sex"``. A dot stands for every
        column but the treatment, the outcome and the `id`.
    estimand : {"ate", "att", "overlap"}
        The target population. "ate" is the average treatment effect in the whole sample, and "att"
        that in the treated. "overlap" gives overlap weights (ATO), which stress the patients who
        could most easily have had any of the treatments.
    stabilize : bool
        For "ate", use stabilised weights: multiply each weight by its treatment's share of the
        sample.
    trim : float, optional
        Leave out the rows whose probability of any treatment is below this, such as 0.05, and fit
        the propensity score again to the rest. The standard errors do not account for the trimming.
    focal : optional
        For "att", the level of the treatment that counts as treated. By default it is the second
        of two, with a warning unless the treatment is 0/1, logical, or a categorical whose order
        you set.
    varying : bool
        For a marginal structural model (MSM) of a time-varying treatment, in which the treatment is
        chosen again at the start of each (start, stop] row. It needs `id`, and rows without gaps.
        One logistic regression is fitted to all the rows, and the weights are always stabilised.
    numerator : str, optional
        With `varying`, the formula of the weights' numerator, such as ``"~ previous"``; by default
        ``"~ 1"``. The weights do not balance its covariates, so the outcome's model should have
        those that affect the outcome. ``"~ 0"`` makes every treatment equally likely.

    Notes
    -----
    With e_k(x) the probability of treatment k, a row that had k has the weight h(x) / e_k(x). The
    tilting function h is 1 for "ate", the probability of being treated for "att", and 1 / sum(1 /
    e_k) for "overlap". A row's influence includes its effect on the fitted propensity, and through
    it on all the weights, so the standard errors are those of the stacked estimating equations.

    With `varying`, a row's weight is the product, over its subject's rows up to and including it,
    of the numerator's probability of the treatment received over the formula's. If no one ever
    leaves a treatment, and a formula has the previous treatment, the rows that continue it have a
    probability of 1. The standard errors are robust by subject and take the weights as known, and
    `bootstrap` estimates them again. The result's ``plot_weights()`` shows them over time.

    References
    ----------
    Hernan, Brumback and Robins (2000). Marginal structural models to estimate the causal effect of
    zidovudine on the survival of HIV-positive men. Epidemiology 11.

    Lunceford and Davidian (2004). Stratification and weighting via the propensity score in
    estimation of causal treatment effects. Statistics in Medicine 23.

    Li and Li (2019). Propensity score weighting for causal inference with multiple treatments.
    Annals of Applied Statistics 13.

    Examples
    --------
    >>> import survform as sf
    >>> weights = sf.Propensity("sex ~ age + ph.ecog")
    >>> fit = sf.coxph("Surv(time, status) ~ sex", sf.datasets.load("lung"), weights=weights)
    >>> fit.params.round(2).tolist()
    [-0.5]
    """

    formula: str
    estimand: str = "ate"
    stabilize: bool = False
    trim: float | None = None
    focal: Any = None
    varying: bool = False
    numerator: str | None = None
    _can_resample = True
    _stage = 1
    _can_repeat = True

    def __post_init__(self) -> None:
        if not isinstance(self.formula, str) or not self.formula.rpartition("~")[0].strip():
            raise FormulaError(
                "Propensity needs a formula with the treatment on its left, as in "
                "'trt ~ age + sex'."
            )
        check_choice("estimand", self.estimand, ESTIMANDS)
        self._check_varying()
        if check_flag("stabilize", self.stabilize) and self.estimand != "ate":
            raise OptionError(
                f"stabilize= is for estimand='ate', not {self.estimand!r}. Remove it."
            )
        trim = self.trim
        if trim is not None and not (isinstance(trim, numbers.Real) and 0 < trim < 0.5):
            raise OptionError(
                f"trim={trim!r} must lie between 0 and 0.5. It is the least probability of any "
                "treatment that a row may have, such as 0.05."
            )
        if isinstance(self.focal, np.generic):
            object.__setattr__(self, "focal", self.focal.item())
        if not isinstance(self.focal, str | int | float | None):
            raise OptionError(f"focal={self.focal!r} must be one level of the treatment.")
        if self.focal is not None and self.estimand != "att":
            raise OptionError(
                f"focal= names the treated for estimand='att', and {self.estimand!r} has no use "
                "for it. Give estimand='att', or remove it."
            )

    def _check_varying(self) -> None:
        """Refuse the options that do not go with `varying`, or that need it."""
        if not check_flag("varying", self.varying):
            if self.numerator is not None:
                raise OptionError(
                    "numerator= is for a treatment that changes. Give varying=True or, for one "
                    "that is chosen once, use stabilize=True."
                )
            return
        if self.estimand != "ate" or self.trim is not None:
            option = "trim=" if self.estimand == "ate" else f"estimand={self.estimand!r}"
            raise OptionError(
                f"{option} chooses subjects by their one propensity score, and with varying=True "
                "they have one for each row. Remove it."
            )
        numerator = self.numerator
        if not isinstance(numerator, str | None) or (
            numerator is not None and not numerator.strip().startswith("~")
        ):
            raise FormulaError(
                f"numerator={numerator!r} must be a one-sided formula, as in '~ previous'."
            )

    @property
    def _numerator(self) -> str:
        """The numerator's formula, with the treatment on its left."""
        treatment = split(self.formula)[0]
        assert treatment is not None
        return f"{treatment.text} {(self.numerator or '~ 1').strip()}"

    def _settled(self, request: Request) -> Propensity:
        if has_dot(split(self._numerator)[1]):
            raise FormulaError(
                "A dot in numerator= would cancel the adjustment for every confounder. Name its "
                "covariates, as in '~ previous'."
            )
        return replace(self, formula=without_dot(self.formula, request))

    def _expressions(self) -> list[str]:
        return [self.formula] if self.numerator is None else [self.formula, self.numerator]

    def _formula(self, text: str | None = None) -> Formula:
        """The propensity's formula, or `text`, which may have no special term such as strata()."""
        formula = expand(text or self.formula)
        if specials := [node for node in formula.variables if special_name(node)]:
            raise FormulaError(f"The propensity's formula takes no {specials[0].text}. Remove it.")
        return formula

    def _needed_values(self, request: Request) -> dict[str, Value]:
        formula = self._formula()
        assert formula.response is not None
        treatment = {formula.response.label: request.scope.column(formula.response)}
        formulas = {"": formula, "numerator": self._formula(self._numerator)}
        return treatment | evaluate_variables(request, formulas)[0]

    def _subjects(self, values: dict[str, Value], rows: Array) -> TreatmentModel:
        """The treatment and the design matrix of `rows`."""
        formula = self._formula()
        assert formula.response is not None
        name = formula.response.label
        treatment = Factor.of(values[name][rows], name).used()
        size = len(treatment.levels)
        if not 2 <= size <= _MOST_TREATMENTS:
            raise DataError(
                f"The treatment {name} has {size:,} value(s) in the rows used: "
                f"{listing(treatment.labels)}. It needs 2 to {_MOST_TREATMENTS} groups."
            )
        if self.focal is not None:
            treatment = self._with_focal_last(treatment, name)
        elif self.estimand == "att" and size > 2:
            raise OptionError(
                f"estimand='att' needs two treatments or focal=, but {name} has "
                f"{listing(treatment.labels)}. Name the treated with focal=, or use 'ate' or "
                "'overlap'."
            )
        return TreatmentModel.of(name, treatment, formula, values, rows)

    def _with_focal_last(self, treatment: Factor, name: str) -> Factor:
        """The treatment with `focal` as its last level, which the other methods take as the
        treated.
        """
        labels = treatment.labels
        focal = level_label(self.focal)
        if [label.lower() for label in labels] in _NO_AND_YES and self.focal in (0, 1):
            focal = labels[int(self.focal)]  # so True means 1, and 1 means True
        if focal not in labels:
            raise DataError(
                f"focal={self.focal!r} is not a value of {name} in the rows used. Use one of "
                f"{listing(labels, _MOST_TREATMENTS)}."
            )
        return treatment.with_levels([*(label for label in labels if label != focal), focal])

    def _focal_notes(self, request: Request, subjects: TreatmentModel) -> list[str]:
        """Warn if nothing but the order of the alphabet, or of two codes, chose the treated."""
        if self.estimand != "att" or self.focal is not None:
            return []
        labels = subjects.treatment.labels
        if [label.lower() for label in labels] in _NO_AND_YES or self._is_ordered(request, labels):
            return []
        first, second = subjects.treatment.levels.tolist()
        first, second = (repr(k) if isinstance(k, str) else level_label(k) for k in (first, second))
        note = (
            f"estimand='att' takes {subjects.name} = {second} as the treated, only because it "
            f"sorts last. Say who was treated, with focal={first} or focal={second}."
        )
        warn(note)
        return [note]

    def _is_ordered(self, request: Request, labels: list[str]) -> bool:
        """Whether the user seems to have put the treatment's two levels in their order."""
        node = split(self.formula)[0]
        assert node is not None
        if node.kind == "call" and node.value in ("factor", "as.factor") and len(node.args) == 1:
            node = node.args[0]
        value = request.scope.column(node)
        if not isinstance(value, Factor) or value.text:
            return False
        # astype("category") sorts the levels, which cannot be told from a choice of that order
        # unless it puts the controls last.
        controls_last = _CONTROL.search(labels[1]) and not _CONTROL.search(labels[0])
        return not (controls_last and labels == sorted(labels))

    def _check_confounders(self, request: Request) -> None:
        """Warn of a confounder that is the outcome, which comes after the treatment."""
        variables = [node for term in self._formula().terms for node in term]
        guilty, outcome = reading_outcome(variables, request.response, request.columns.names)
        if guilty:
            warn(
                f"{listing(guilty)} in the propensity's formula reads {listing(outcome)}, which is "
                "the outcome. Weights that balance the outcome hide the treatment's effect. Keep "
                "only what was known when the treatment was chosen."
            )

    def _kept(self, subjects: TreatmentModel) -> Array:
        """Those who are left after any trimming."""
        if self.trim is None:
            return np.arange(len(subjects.x))
        kept = np.flatnonzero(subjects.fit()[1].min(axis=1) >= self.trim)
        if len(subjects.treatment[kept].used().levels) < len(subjects.treatment.levels):
            raise DataError(
                f"trim={self.trim:g} leaves no row in some group of {subjects.name}. Lower it, or "
                "use estimand='overlap'."
            )
        return kept

    def _weights(self, subjects: TreatmentModel) -> tuple[Array, Array, Array, Array]:
        """The probabilities, the weights, and the `slope` and `on_parameters` of `Estimated`."""
        logit, chances, on_parameters = subjects.fit()
        received = logit.indicators
        # By the linear predictors, d log e_k = received - chances and d log h = toward - chances.
        # So d log w = toward - received.
        tilt = np.ones(len(chances))
        toward = chances
        if self.estimand == "att":
            tilt = chances[:, -1]
            toward = np.eye(logit.size)[-1]
        elif self.estimand == "overlap":
            tilt = 1 / (1 / chances).sum(axis=1)
            toward = tilt[:, None] / chances
        weights = tilt / chances[received > 0]
        slope = logit.by_parameter(toward - received)
        if self.stabilize:  # the logs of the shares are further parameters
            parts = subjects.relative_weights / len(received)
            shares = parts @ received
            weights = weights * shares[logit.codes]
            slope = np.hstack([slope, received])
            on_parameters = np.hstack([on_parameters, (received / shares - 1) * parts[:, None]])
        return chances, weights, slope, on_parameters

    def _overlap_notes(self, subjects: TreatmentModel, chances: Array, weights: Array) -> list[str]:
        """Warn where the population aimed at has members whom a treatment almost never reaches."""
        codes = subjects.treatment.codes
        sizes = np.bincount(codes)
        rare = chances < _RARE * sizes / len(codes)
        if self.estimand != "ate":  # the treated need a chance of each other treatment
            rare = rare[codes == len(sizes) - 1, :-1]
        poor = rare.any(axis=1)
        worth = effective_sizes(codes, weights)
        if self.estimand == "overlap" or (
            poor.mean() < _MANY_RARE and (worth > _LEAST_WORTH * sizes).all()
        ):
            return []
        worst = int(np.argmin(worth / sizes))
        note = (
            f"The groups of {subjects.name} overlap poorly: {poor.mean():.0%} of "
            f"{ESTIMANDS[self.estimand]} have almost no chance of some treatment, and the "
            f"{sizes[worst]:,} rows of {subjects.treatment.labels[worst]!r} are worth "
            f"{worth[worst]:,.0f} once weighted (the effective sample size). Estimates may be "
            "biased, and standard errors too small. See Propensity(...).balance(data), and use "
            "estimand='overlap' or trim=."
        )
        warn(note)
        return [note]

    def _facts(
        self, subjects: TreatmentModel, weights: Array, n: int
    ) -> tuple[tuple[str, str], ...]:
        """The summary's lines on the weights. `n` counts the subjects before trimming."""
        labels = subjects.treatment.labels
        worth = effective_sizes(subjects.treatment.codes, weights * subjects.relative_weights)
        target = ESTIMANDS[self.estimand]
        if self.estimand == "att":
            target += f" ({subjects.name}={labels[-1]})"
        kind = "stabilised propensity weights" if self.stabilize else "propensity weights"
        sizes = ", ".join(f"{size:,.1f} ({k})" for size, k in zip(worth, labels, strict=True))
        facts = [
            ("Weights", f"{kind}, for {target}"),
            ("Propensity", " ".join(self.formula.split())),
            ("Effective sample size", sizes),
        ]
        if self.trim is not None:
            facts.append(
                ("Trimmed", f"{n - len(weights):,} with a probability below {self.trim:g}")
            )
        return tuple(facts)

    def _estimate(self, evaluated: Evaluated, rows: Array, sampled: Array | None) -> Weighed:
        everyone = replace(self._subjects(evaluated.needed, rows), weights=sampled)
        self._check_confounders(evaluated.request)
        if self.varying:
            return self._by_row(everyone, evaluated, rows)
        return self._by_subject(everyone, evaluated, rows)

    def _by_row(self, model: TreatmentModel, evaluated: Evaluated, rows: Array) -> Weighed:
        """Fit the propensity to all the rows, and multiply the weights along each history."""
        formula = self._formula(self._numerator)
        numerator = TreatmentModel.of(model.name, model.treatment, formula, evaluated.needed, rows)
        weights, n_certain = cumulative_weights(model, numerator, evaluated, rows)
        facts = [
            ("Weights", "stabilised propensity weights, for a treatment that changes"),
            ("Propensity", " ".join(self.formula.split())),
            ("Numerator", " ".join(self._numerator.split())),
        ]
        if n_certain:
            facts.append(("Never stopped", f"{n_certain:,} rows continue, with probability 1"))
        scheme = KnownWeights.of(evaluated, rows)
        return Weighed(weights, scheme, tuple(facts), at=lambda time, places: weights[places])

    def _by_subject(self, everyone: TreatmentModel, evaluated: Evaluated, rows: Array) -> Weighed:
        """Fit the propensity to one row of each subject, whose rows all get its weight."""
        self._focal_notes(evaluated.request, everyone)
        first, person = _people(everyone, evaluated, rows)
        kept = self._kept(everyone[first])
        subjects = everyone[first[kept]]
        chances, weights, slope, on_parameters = self._weights(subjects)
        self._overlap_notes(subjects, chances, weights)
        place = np.full(len(first), -1)
        place[kept] = np.arange(len(kept))
        of_row = place[person]  # each row's subject, or -1 if trimmed
        unit = np.arange(len(kept))
        if (cluster := evaluated.role("cluster")) is not None:
            cluster = cluster[rows]
            check_one_cluster(person, cluster)
            unit = cluster[first[kept]].used().codes
            on_parameters = group_sums(unit, unit.max() + 1, np.ones(len(unit)), on_parameters)
        lateness = events_before_entry(evaluated.response, rows, person)[first[kept]]
        by_subject = Estimated(unit, slope, on_parameters)
        whole = weights * subjects.relative_weights
        check_entry_balance(lateness, subjects.treatment, subjects.name, whole, by_subject)
        scheme = Estimated(unit[of_row], slope[of_row], on_parameters)
        return Weighed(
            np.where(of_row >= 0, weights[of_row], 0.0),
            scheme,
            self._facts(subjects, weights, len(first)),
        )

    def _for_used_rows(self) -> Propensity:
        """The weighting for a refit to the rows that were used, which must not be trimmed again."""
        return replace(self, trim=None)

    def balance(
        self, data: Any, *, subset: Any = None, context: dict[str, Any] | None = None
    ) -> Balance:
        """Covariate balance: standardised mean differences (SMD) before and after weighting.

        Parameters
        ----------
        data : DataFrame
            A row for each subject. Those with a missing value in the formula are left out.
        subset, context : optional
            As in `coxph`.

        Returns
        -------
        Balance
            Its `to_frame()` has a row for each covariate or level, with the standardised
            differences `before` and `after`. It also has `effective_size`, each row's `weights`
            and `propensity`, `plot()` and `plot_overlap()`.

        Examples
        --------
        >>> import survform as sf
        >>> weights = sf.Propensity("sex ~ age + ph.ecog", estimand="overlap")
        >>> table = weights.balance(sf.datasets.load("lung")).to_frame()
        >>> bool(table["after"].abs().max() < 1e-8)
        True
        """
        return self._balance(data, subset, context, None)

    def _balance(
        self, data: Any, subset: Any, context: dict[str, Any] | None, survey_weights: str | None
    ) -> Balance:
        """`balance`, in the population that any `survey_weights` describe."""
        if self.varying:
            raise OptionError(
                "balance compares groups whose treatment was chosen once. With varying=True, check "
                "the weights with the fit's plot_weights(). For the balance at one visit, remove "
                "varying= and numerator=, and choose that visit's rows with subset=."
            )
        request = Request(self.formula, data, subset=subset, context=context)
        right = split(self.formula)[1]
        if has_dot(right):
            settled = self._settled(request)
            if not (right.kind == "chain" and "-" in right.value):
                warn(
                    "balance does not know the outcome, so it takes the formula as "
                    f"{settled.formula[:200]!r}. If that has the outcome, subtract it, as in "
                    "'trt ~ . - time - status'. Or name the confounders."
                )
            return settled._balance(data, subset, context, survey_weights)
        values = self._needed_values(request)
        rows = usable_rows(request, values)
        sampled = None
        survey_facts = []
        if survey_weights is not None:
            every_weight = read_weights(request, survey_weights)
            rows = rows[every_weight[rows] > 0]
            sampled = every_weight[rows]
            survey_facts.append(("Survey weights", f"{survey_weights}, both before and after"))
        everyone = replace(self._subjects(values, rows), weights=sampled)
        kept = self._kept(everyone)
        subjects = everyone[kept]
        chances, weights, _, _ = self._weights(subjects)
        index = request.columns.index[rows[kept]]
        everyones = np.bincount(kept, weights, len(rows))
        from survform.analysis.tables.balance import Balance

        return Balance(
            _covariates(everyone, values, rows),
            everyone.treatment,
            everyones,
            pd.DataFrame(chances, index, pd.Index(subjects.treatment.labels, name=subjects.name)),
            sampled=np.ones(len(rows)) if sampled is None else sampled,
            treated_only=self.estimand == "att",
            facts=[
                ("Rows used", f"{len(rows):,}"),
                *survey_facts,
                *self._facts(subjects, weights, len(rows)),
            ],
            notes=self._focal_notes(request, subjects)
            + self._overlap_notes(subjects, chances, weights),
        )


def _people(everyone: TreatmentModel, evaluated: Any, rows: Array) -> tuple[Array, Array]:
    """One row of each subject, and the subject of each row."""
    if (subject := evaluated.role("id")) is None:
        if evaluated.response.entry is not None:
            warn("Each (start, stop] row counts as a subject in the propensity. If not, give id=.")
        return np.arange(len(rows)), np.arange(len(rows))
    subject = subject[rows].used()
    changing = varies_within(subject.codes, np.column_stack([everyone.treatment.codes, everyone.x]))
    if changing.any():
        raise DataError(
            f"{everyone.name} or its confounders change between the rows of id "
            f"{levels_at(subject, changing)}. For a treatment that is chosen once, give every "
            "row the values at the start. For one that changes, use varying=True."
        )
    if everyone.weights is not None:
        changing = varies_within(subject.codes, everyone.weights)
        if changing.any():
            raise DataError(
                f"The survey's weight changes between the rows of id {levels_at(subject, changing)}"
                ", but the propensity counts each subject once. Give a subject's rows one weight."
            )
    return np.unique(subject.codes, return_index=True)[1], subject.codes


def _covariates(subjects: TreatmentModel, values: dict[str, Value], rows: Array) -> pd.DataFrame:
    """The model's columns, but with every level of each factor in place of its contrasts."""
    design = subjects.design
    columns: dict[str, Array] = {}
    for term in design.terms:
        value = values.get(term.label)
        if isinstance(value, Factor):
            factor = value[rows].used()
            shown = list(enumerate(factor.labels))
            if len(shown) == 2:  # the first level only mirrors the second
                shown = shown[1:]
            columns |= {f"{term.label}={label}": 1.0 * (factor.codes == k) for k, label in shown}
        else:
            columns |= {design.column_names[j]: subjects.x[:, j] for j in term.columns}
    return pd.DataFrame(columns, index=range(len(rows)))
