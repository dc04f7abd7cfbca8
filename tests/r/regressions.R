source("tests/r/freeze.R")

# Without the factor, the indicator is no longer aliased.
lung <- dataset("lung")
formula <- Surv(time, status) ~ factor(ph.ecog) + I(ph.ecog > 0) + age
known <- subset(lung, !is.na(ph.ecog))
dropped <- function(fit) unname(as.matrix(drop1(fit, test = "Chisq")[c(2, 4), c("LRT", "Df", "AIC")]))
small <- survreg(update(formula, . ~ . - factor(ph.ecog)), known)
big <- survreg(update(formula, . ~ . - I(ph.ecog > 0)), known)

base <- data.frame(id = 1:2, t = c(10, 6), d = 1:0)
doses <- data.frame(id = c(1, 1, 2), day = c(2, 5, 3), dose = c(4, 1, 7))
merged <- tmerge(tmerge(base, base, id, death = event(t, d)), doses, id, total = cumtdc(day, dose),
  from0 = cumtdc(day, dose, 0), from2 = cumtdc(day, dose, 2), latest = tdc(day, dose, 9), count = cumtdc(day))

# Only the first subject passes through the state "ill".
set.seed(1)
paths <- data.frame(id = c(1, 1:20), start = c(0, 1, rep(0, 19)), stop = c(1, 5, 2:20), x = round(rnorm(21), 2),
  to = c("ill", "dead", sample(c("censor", "dead"), 19, TRUE)))
fit <- coxph(Surv(start, stop, factor(to, c("censor", "ill", "dead"))) ~ x, paths, id = id, eps = 1e-11)

freeze("regressions", list(cox_drop1 = dropped(coxph(formula, known)),
  survreg_drop1 = 2 * (big$loglik[2] - small$loglik[2]), merged = unname(as.matrix(merged)),
  paths = as.list(paths), lone = list(params = unname(coef(fit)), se = sqrt(diag(fit$var)))))
