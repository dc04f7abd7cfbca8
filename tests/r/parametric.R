source("tests/r/freeze.R")

control <- survreg.control(rel.tolerance = 1e-13, maxiter = 200)
dists <- c("weibull", "exponential", "rayleigh", "lognormal", "loglogistic",
           "gaussian", "logistic", "extreme", "t")
cases <- c(
  lapply(dists, function(d) c("veteran", "Surv(time, status) ~ karno + celltype", d)),
  lapply(dists[c(1, 4, 5)], function(d) c("cosmesis", "Surv(lower, upper, type = 'interval2') ~ treat", d)),
  list(c("lung", "Surv(time, status) ~ age + wt.loss + strata(sex)", "weibull"),
       c("lung", "Surv(time, status) ~ 0 + factor(sex) + age", "lognormal"),
       c("veteran", "Surv(time, status, type = 'left') ~ karno", "extreme"),
       c("rats", "Surv(time, status) ~ rx + cluster(litter)", "loglogistic")))
rows <- c(1, 10, 14, 40, 77)

fits <- lapply(cases, function(case) {
  data <- dataset(case[1])
  if (case[1] == "cosmesis") data$lower[data$lower == 0] <- NA
  weighted <- case[1] == "veteran"
  if (weighted) data$celltype <- factor(data$celltype, levels(survival::veteran$celltype))
  data$w <- if (weighted) 1 + seq_len(nrow(data)) %% 3 / 2 else 1
  fit <- survreg(as.formula(case[2]), data, dist = case[3], weights = w, control = control)
  quantiles <- predict(fit, type = "quantile", p = c(0.1, 0.8), se.fit = TRUE)
  out <- list(data = case[1], formula = case[2], dist = case[3], weighted = weighted,
    coef = unname(coef(fit)), scale = unname(fit$scale), cov = unname(vcov(fit)), loglik = fit$loglik,
    quantile = unname(quantiles$fit[rows, ]), quantile_se = unname(quantiles$se.fit[rows, ]),
    lp_se = unname(predict(fit, type = "lp", se.fit = TRUE)$se.fit[rows]),
    residuals = list(working = unname(resid(fit, "working")[rows])))
  # R's centre of an interval under the extreme value law is not the one that fits it best.
  if (case[1] != "cosmesis" || case[3] != "weibull") for (kind in c("response", "deviance"))
    out$residuals[[kind]] <- unname(resid(fit, kind)[rows])
  if (case[1] != "cosmesis") out$residuals$dfbeta <- unname(resid(fit, "dfbeta")[rows, ])
  out
})

veteran <- dataset("veteran")
split <- survSplit(Surv(time, status) ~ ., veteran, cut = c(30, 100), episode = "period")
counts <- function(formula, ...) {
  fit <- glm(formula, data = split, control = glm.control(1e-13, 100), ...)
  list(coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))))
}
freeze("parametric", list(rows = rows - 1, fits = fits,
  piecewise = counts(status ~ karno + factor(period) + offset(log(time - tstart)), family = "poisson"),
  stratified = counts(status ~ karno + factor(period) * factor(trt) + offset(log(time - tstart)), family = "poisson"),
  identity = counts(status ~ 0 + I(time - tstart) + I((time - tstart) * karno),
    family = poisson("identity"), start = c(0.02, -1e-4))))
