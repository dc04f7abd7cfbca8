source("tests/r/freeze.R")

# R has no censoring weights, so the rows are cut at every time and weighted one by one. Censorings
# are moved half a day later, which puts them after any tied death.
d <- na.omit(dataset("lung")[c("time", "status", "age", "sex", "ph.ecog")])
d <- within(d, {id <- seq_along(time); death <- status == 2; lost <- !death & time < max(time)})
model <- coxph(Surv(time + 0.5 * !death, lost) ~ age + sex + ph.ecog, d)
hazard <- basehaz(model, centered = FALSE)
staying <- survfit(Surv(time + 0.5 * !death, lost) ~ 1, d)
d$rate <- exp(predict(model, reference = "zero"))
pieces <- survSplit(Surv(time, death) ~ ., d, cut = unique(d$time))
before <- pieces$time - 0.25
pieces$w <- exp(pieces$rate * stepfun(hazard$time, c(0, hazard$hazard))(before)) *
  stepfun(staying$time, c(1, staying$surv))(before)

curves <- summary(survfit(Surv(tstart, time, death) ~ sex, pieces, weights = w, id = id, robust = TRUE), times = c(180, 365, 730))
fit <- coxph(Surv(tstart, time, death) ~ sex + age, pieces, weights = w, cluster = id)
freeze("censoring", list(survival = curves$surv, std_err = curves$std.err, coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit))))))
