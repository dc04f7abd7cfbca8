"""Where the grid expects a refusal, and where an identity does not hold, each with its reason."""

from typing import NamedTuple

from tests.identities.registry import MODELS

ANY = "*"


class Rule(NamedTuple):
    """Each of `models`, `weights` and `tools` is ANY, or names separated by spaces."""

    reason: str
    models: str = ANY
    weights: str = ANY
    tools: str = ANY

    def covers(self, cell):
        axes = (self.models, self.weights, self.tools)
        return all(
            axis == ANY or name in axis.split() for name, axis in zip(cell, axes, strict=True)
        )


SURVEYS = "survey product"
DESIGNS = "survey product propensity"
WEIGHTED = "numbers counts censoring " + DESIGNS
# The models that take weights which change with time.
IN_TIME = "cox cox_breslow cox_strata cox_cluster cox_tvc pooled discretereg rmstreg kaplan_meier "
IN_TIME += "pooled_logistic aalen_johansen cuminc log_rank "
CHANGING = "changing_treatment changing_treatment_curves"
IN_TIME += CHANGING
NOT_IN_TIME = " ".join(name for name in MODELS if name not in IN_TIME.split())
OF_CURVES = "start_time curves restricted_mean bands compare adjusted_curves "
OF_RISKS = "brier assess uno integrated landmark "
OF_ROWS = "influence bootstrap concordance validate "
OF_ERRORS = "std_errors wald_test influence variable_tests anova regression_table "

# The error's message must match the reason. The first rule that covers a cell holds.
REFUSALS = [
    Rule("no argument weights=", "cch", WEIGHTED),
    Rule("For a column w of sampling weights", CHANGING, "numbers"),
    Rule("sf.Counts cannot be multiplied", CHANGING, "counts"),
    Rule("weight its rows twice", "doubly_robust", "product propensity censoring"),
    Rule("weight its rows twice", "doubly_robust_causes", "product propensity"),
    Rule("weighed against the sum of the weights", "cox_ridge lasso", "censoring"),
    Rule("how the groups were sampled", "cox_frailty cox_mixed coxme", "censoring"),
    Rule("needs id=", "cox_entry", "censoring"),
    Rule("change with time", NOT_IN_TIME, "censoring"),
    Rule("its own independent units", "cox_cluster", SURVEYS),
    Rule("weighed against the sum of the weights", "cox_ridge", DESIGNS),
    Rule("how the groups were sampled", "cox_frailty cox_mixed coxme", DESIGNS),
    Rule("fractional weights have no meaning", "clogit", "numbers " + DESIGNS),
    Rule("no variance that accounts for", "turnbull net_survival", DESIGNS),
    Rule("no standard errors", "lasso", DESIGNS, "curves"),
    Rule("followed from time 0", "cox_entry", tools="brier assess uno integrated"),
    Rule("further rows after start_time", "changing_treatment", tools="landmark"),
    Rule("followed from time 0", "changing_treatment", tools=OF_RISKS),
    Rule("Subjects have several rows", "changing_treatment", tools="adjusted_curves"),
    Rule("models the mean number of events", "recreg", tools=OF_CURVES),
    Rule("predicts survival or incidence", "recreg", tools=OF_RISKS),
    Rule("no all-cause survival", "crr", tools="start_time"),
    Rule("when the other causes happen", "crr", tools="simulate"),
    Rule("no survival curve", "cch clogit crq mrlreg rmstreg recreg", tools="simulate"),
    Rule("has no time scale", "clogit", tools=OF_CURVES),
    Rule("predicts no curve over time", "crq mrlreg rmstreg", tools=OF_CURVES),
    Rule("coefficients and relative risks only", "cch", tools=OF_CURVES + OF_ROWS),
    Rule("no all-cause survival", "crr", tools="landmark"),
    Rule("predicts net survival", "excess_hazard", tools=OF_RISKS),
    Rule("no one set of rows", "pooled", tools=OF_RISKS + OF_ROWS),
    Rule("predicts survival or incidence", "cch clogit crq mrlreg rmstreg", tools=OF_RISKS),
    Rule("no standard errors", "lasso", tools=OF_ERRORS + "compare"),
    Rule("would ignore the design", weights=SURVEYS, tools="bootstrap validate"),
    Rule("changes with time", "cox_tvc", tools="concordance"),
    Rule("no one risk score", "multistate aareg ahreg crq cox_tvc", tools="concordance validate"),
    Rule("interval-censored", "cox_interval", tools=OF_RISKS + "concordance validate"),
    Rule("several effects", "multistate crq", tools="subgroups"),
    Rule("a cohort of another size", "cch", tools="subgroups"),
    Rule("one coefficient for each column", "crq", tools="regression_table"),
]

EFRON = "cox cox_strata cox_cluster cox_entry cox_tvc cox_ridge cox_frailty cox_mixed coxme "
EFRON += "multistate lasso pooled"
RESAMPLING = "bootstrap validate"

# The identities, separated by spaces, and the cells at which they do not hold.
EXCEPTIONS = [
    (
        "row_order time_unit shift",
        Rule(
            "41 events do not identify the pace in the north, and the fit warns of it.",
            "ahreg",
            tools="subgroups",
        ),
    ),
    (
        "time_unit",
        Rule("Patients age in years, whatever the unit of their follow-up.", "net_survival"),
    ),
    ("time_unit", Rule("A smooth baseline's times count its periods.", "pooled_logistic")),
    ("reference", Rule("The effect is that against the reference level.", tools="subgroups")),
    (
        "pooled",
        Rule(
            "Barnard and Rubin's degrees of freedom are finite even for copies, as in mice.",
            tools="subgroups regression_table",
        ),
    ),
    (
        "row_order counts counts_breslow zero_weights split",
        Rule("A seed draws positions, so other rows give other resamples.", tools=RESAMPLING),
    ),
    (
        "row_order reference counts zero_weights",
        Rule("The errors are bootstrapped, and a seed draws positions.", "turnbull"),
    ),
    (
        "row_order split",
        Rule("The band is simulated, with a multiplier for each position.", "aareg", tools="bands"),
    ),
    (
        "time_unit shift reference",
        Rule(
            "Coefficients follow the units and the coding. Their tests are compared instead.",
            tools="coefficients std_errors influence bootstrap regression_table",
        ),
    ),
    (
        "time_unit",
        Rule(
            "The effect is a time or a rate.",
            "aareg addreg mrlreg rmstreg",
            tools="contrast subgroups",
        ),
    ),
    (
        "counts counts_breslow split",
        Rule("Influence is by row, so its sum of squares depends on the rows.", tools="influence"),
    ),
    (
        "counts",
        Rule("Efron's rule goes by tied rows, as in R. Breslow's is checked instead.", EFRON),
    ),
    (
        "split",
        Rule(
            "Refused: these need one covariate value for each patient, known at time 0.",
            tools=OF_RISKS + "adjusted_curves",
        ),
    ),
    (
        "split",
        Rule(
            "Between the ends of rows, the weight at risk is that at the next end.",
            "cox_strata",
            "censoring",
            "curves",
        ),
    ),
    (
        "split",
        Rule(
            "The curve is a step function at the ends of rows, and splitting adds steps.",
            "addreg",
            tools="bands restricted_mean start_time simulate",
        ),
    ),
    (
        "subset",
        Rule("A domain's variance counts the sampling units that lie outside it.", weights=SURVEYS),
    ),
    ("subset", Rule("Part of a case-cohort sample has a cohort of another size.", "cch")),
    ("saved", Rule("A file keeps only the columns that the fit used.", tools="subgroups")),
    (
        "pooled",
        Rule(
            "Rubin's rules pool estimates one at a time, and no rows.",
            tools=OF_ROWS + OF_RISKS + "bands",
        ),
    ),
    (
        "pooled",
        Rule(
            "Refused: Rubin's rules need one vector of estimates with a variance.",
            "lasso crq log_rank",
        ),
    ),
    ("pooled", Rule("Refused: pooling twice would miscount the imputations.", "pooled")),
    (
        "finite",
        Rule(
            "The curve is not identified inside an interval of Turnbull's.",
            "cox_interval",
            tools="bands",
        ),
    ),
    (
        "searched",
        Rule("With competing events, a probability may never reach a half.", "multistate crr"),
    ),
    ("finite subgroup", Rule("Elastic-net estimates have no standard errors.", "lasso")),
    (
        "subgroup standardised",
        Rule("Each imputation has its own data, which the pooled fit averages over.", "pooled"),
    ),
    (
        "standardised",
        Rule("A patient's curve is not identified past the last rescaled time.", "ahreg"),
    ),
    (
        "derivative",
        Rule("The exact likelihood has no fractional weights to differentiate by.", "clogit"),
    ),
    ("derivative", Rule("Influence holds the variance of the random effects fixed.", "cox_mixed")),
    (
        "derivative",
        Rule(
            "The estimating function is a step function, whose slope is smoothed.",
            "aftreg ahreg crq",
        ),
    ),
    (
        "derivative",
        Rule("The weights that average the increments over time are held fixed.", "aareg"),
    ),
    ("derivative", Rule("Estimated weights cannot be multiplied by an array.", CHANGING)),
    ("derivative", Rule("Pseudo-values are held fixed, as in the usual sandwich.", "rmstreg")),
    (
        "derivative",
        Rule("Fine and Gray's term for the censoring weights is asymptotic, as in cmprsk.", "crr"),
    ),
]


def refusal_for(cell):
    return next((rule for rule in REFUSALS if rule.covers(cell)), None)


def exception_for(identity, cell):
    rules = (rule for identities, rule in EXCEPTIONS if identity in identities.split())
    return next((rule for rule in rules if rule.covers(cell)), None)
