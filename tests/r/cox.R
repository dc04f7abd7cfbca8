source("tests/r/freeze.R")
suppressMessages(library(glmnet))

# Tied times, late entry, strata, groups and weights.
sample_of <- function(seed, n = 60) {
  set.seed(seed)
  x <- round(rnorm(n), 2); z <- rbinom(n, 1, 0.5); c <- sample(12, n, TRUE)
  stop <- ceiling(8 * rexp(n, exp(0.5 * x - 0.4 * z + rnorm(12, 0, 0.8)[c])))
  data.frame(start = floor(stop * runif(n, 0, 0.5)), stop = stop, d = rbinom(n, 1, 0.8), x = x, z = z,
    year = 1990 + sample(20, n, TRUE), g = sample(c("a", "b", "c"), n, TRUE), s = rbinom(n, 1, 0.5),
    c = c, k = sample(3, n, TRUE), o = round(runif(n), 2))
}
tight <- coxph.control(eps = 1e-11, iter.max = 100, outer.max = 50)
plain <- function(x) unname(unclass(x))

workflow <- function(data, formula, ties, weighted) {
  data$w <- if (weighted) as.numeric(data$k) else 1
  fit <- coxph(as.formula(formula), data, ties = ties, weights = w, control = tight, model = TRUE)
  new <- data[1:3, ]; times <- c(1, 2.5, 6)
  out <- list(formula = formula, ties = ties, weighted = weighted)
  kinds <- c("martingale", "deviance", "score", "dfbeta", "dfbetas", if (!weighted) "partial")
  out$residuals <- sapply(kinds, function(kind) plain(as.matrix(resid(fit, kind))[1:6, ]), simplify = FALSE)
  if (!weighted) out$schoenfeld <- sapply(c("schoenfeld", "scaledsch"),
    function(kind) plain(apply(resid(fit, kind), 2, sort)[1:6, ]), simplify = FALSE)
  out$zph <- sapply(c("km", "rank", "identity", "log"),
    function(name) plain(cox.zph(fit, name)$table[, 1:2]), simplify = FALSE)
  if (!weighted) out$zph_y <- plain(apply(cox.zph(fit)$y, 2, sort)[1:6, ])
  out$linear <- sapply(c("lp", "terms", "expected"), function(kind)
    lapply(predict(fit, new, kind, se.fit = TRUE), function(v) matrix(v, 3)), simplify = FALSE)
  out$curves <- lapply(list(breslow = c(2, 1), efron = c(2, 2), `kalbfleisch-prentice` = c(1, 1)),
    function(type) do.call(rbind, lapply(1:3, function(i) {
      at <- summary(survfit(fit, new[i, ], stype = type[1], ctype = type[2]), times)
      cbind(at$n.risk, at$surv, at$std.err, at$lower, at$upper)
    })))
  out$quantiles <- t(sapply(1:3, function(i) plain(unlist(quantile(survfit(fit, new[i, ]), 0.4)))))
  out$basehaz <- c(sum(basehaz(fit)$hazard), nrow(basehaz(fit)))
  out
}

estimates <- function(data, formula, ties = "efron", ...) {
  fit <- coxph(as.formula(formula), data, ties = ties, control = tight, ...)
  list(formula = formula, ties = ties, params = plain(coef(fit)), bse = sqrt(diag(fit$var)),
    loglik = fit$loglik, df = fit$df, frailties = fit$frail, theta = fit$history[[1]]$theta,
    integrated = fit$history[[1]]$c.loglik)
}

cases_of <- function(seed) {
  data <- sample_of(seed)
  x <- model.matrix(~ x + z + g + o, data)[, -1]
  net <- glmnet(x, stratifySurv(with(data, Surv(start, stop, d)), data$s), "cox", data$k, alpha = 0.6,
    lambda = c(0.1, 0.03), standardize = FALSE, thresh = 1e-14, control = list(epsnr = 1e-12))
  matched <- clogit(d ~ x + z + strata(c), data, control = tight)
  list(data = as.list(data),
    workflows = list(
      workflow(data, "Surv(stop, d) ~ x + g + year", "efron", FALSE),
      workflow(data, "Surv(stop, d) ~ x * z + strata(s)", "efron", TRUE),
      workflow(data, "Surv(start, stop, d) ~ x + g + strata(s)", "efron", FALSE),
      workflow(data, "Surv(start, stop, d) ~ x + z", "breslow", TRUE)),
    exact = list(
      estimates(data, "Surv(stop, d) ~ x + g + offset(o)", "exact"),
      estimates(data, "Surv(start, stop, d) ~ x + z + strata(s)", "exact")),
    tt = list(
      estimates(data, "Surv(stop, d) ~ x + tt(x) + z + strata(s)", tt = function(x, t, ...) x * log(t)),
      estimates(data, "Surv(start, stop, d) ~ x + tt(z)", "breslow", tt = function(x, t, ...) x * log(t))),
    penalized = list(
      estimates(data, "Surv(stop, d) ~ z + ridge(x, year, theta = 5) + strata(s)"),
      estimates(data, "Surv(start, stop, d) ~ ridge(x, z, theta = 5, scale = FALSE)", "breslow"),
      estimates(data, "Surv(stop, d) ~ z + pspline(x, theta = 0.7)")),
    frailty = list(
      estimates(data, "Surv(stop, d) ~ x + z + frailty(c, theta = 0.6, sparse = FALSE)"),
      estimates(data, "Surv(start, stop, d) ~ x + z + strata(s) + frailty.gaussian(c, theta = 0.6, sparse = FALSE)")),
    variance = lapply(c("frailty(c, eps = 1e-10)", "frailty.gaussian(c, eps = 1e-8)",
      "frailty.gaussian(c, eps = 1e-8, sparse = FALSE)"),
      function(term) estimates(data, paste("Surv(stop, d) ~ x + z +", term))),
    clogit = list(params = plain(coef(matched)), bse = sqrt(diag(matched$var)), loglik = matched$loglik),
    net = t(unname(as.matrix(coef(net)))))
}

freeze("cox", list(samples = lapply(1:2, cases_of)))
