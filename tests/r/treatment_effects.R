# Recurrent events that death ends, from mets; doubly robust risks, from riskRegression.
source("tests/r/freeze.R")
suppressMessages({library(mets); library(riskRegression); library(prodlim)})

set.seed(1)
spells <- do.call(rbind, lapply(1:80, function(id) {
  trt <- id %% 2; z <- round(rnorm(1), 2); frail <- rgamma(1, 2, 2)
  death <- rexp(1, 0.25 * frail); end <- min(death, runif(1, 1, 6))
  stop <- round(c(sort(runif(rpois(1, end * frail * exp(0.3 * z - 0.4 * trt)), 0, end)), end), 7)
  status <- c(rep(1, length(stop) - 1), 2 * (death == end))
  data.frame(id, trt, z, start = c(0, head(stop, -1)), stop, status)
}))
out <- list(spells = as.list(spells))
fit <- recreg(Event(start, stop, status) ~ trt + z + cluster(id), spells, cause = 1, death.code = 2)
out$recreg <- list(coef = unname(coef(fit)), se = unname(fit$se.coef))
fit <- coxph(Surv(start, stop, status == 1) ~ trt + z, spells, cluster = id, ties = "breslow")
out$lwyy <- list(coef = unname(coef(fit)), se = sqrt(diag(fit$var)))
counts <- recurrentMarginal(phreg(Surv(start, stop, status == 1) ~ cluster(id), spells),
  phreg(Surv(start, stop, status == 2) ~ cluster(id), spells))
at <- findInterval(c(1, 3), counts$times)
out$counts <- list(mean = counts$mu[at], se = counts$se.mu[at])

n <- 300
d <- data.frame(x = round(rnorm(n), 2), z = rbinom(n, 1, 0.5))
d$trt <- rbinom(n, 1, plogis(0.6 * d$x))
event <- rexp(n, 0.2 * exp(0.5 * d$x + 0.5 * d$z - 0.4 * d$trt))
censor <- rexp(n, 0.1 * exp(0.4 * d$x))
d$t <- round(pmin(event, censor), 7)
d$cause <- (event < censor) * (1 + rbinom(n, 1, plogis(d$x)))
out$cohort <- as.list(d)
d$trt <- factor(d$trt)
d$d <- 1 * (d$cause > 0)
robust <- function(outcome, censoring, ...) {
  fit <- ate(outcome, glm(trt ~ x + z, binomial, d), censoring, data = d, times = c(2, 5),
    estimator = "AIPTW", verbose = FALSE, ...)
  risks <- fit$meanRisk[order(fit$meanRisk$treatment, fit$meanRisk$time), ]
  list(risk = risks$estimate, se = risks$se, difference_se = fit$diffRisk$se)
}
out$survival <- robust(coxph(Surv(t, d) ~ trt + z, d, x = TRUE),
  coxph(Surv(t, d == 0) ~ x + trt, d, x = TRUE))
out$competing <- robust(CSC(Hist(t, cause) ~ trt + z, d),
  coxph(Surv(t, cause == 0) ~ x + trt, d, x = TRUE), cause = 1)
freeze("treatment_effects", out)
