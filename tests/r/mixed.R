# Random effects, from the package coxme: without its sparse approximation, and converged tightly.
source("tests/r/freeze.R")
suppressMessages(library(coxme))
control <- coxme.control(sparse = c(1e4, 0), eps = 1e-12, toler.chol = 1e-13, inner.iter = 12,
  optpar = list(method = "BFGS", control = list(reltol = 1e-11)))

set.seed(5)
n <- 320
trial <- data.frame(site = rep(1:16, 20), ward = rep(1:3, length = n), rater = sample(7, n, TRUE),
  s = rbinom(n, 1, .5), trt = rbinom(n, 1, .5), x = round(rnorm(n), 2), k = sample(3, n, TRUE))
risk <- with(trial, exp(.4 * x + rnorm(16, 0, .6)[site] + rnorm(48, 0, .5)[3 * site - ward + 1] +
  rnorm(7, 0, .5)[rater] + trt * rep(c(-1.6, .8, -.4, 0), 4)[site]))
trial$stop <- ceiling(10 * rexp(n, risk))
trial$start <- floor(trial$stop * runif(n, 0, .6))
trial$d <- rbinom(n, 1, .8)

answer <- function(fit) list(params = fixef(fit), bse = sqrt(diag(vcov(fit))), llf = fit$loglik[[2]],
  null = fit$loglik[[1]], variances = lapply(VarCorr(fit), c), effects = lapply(ranef(fit), c))
fit <- function(formula, ...) answer(coxme(formula, trial, control = control, ...))
freeze("mixed", list(
  trial = as.list(trial),
  shared = fit(Surv(stop, d) ~ x + trt + (1 | site)),
  nested = fit(Surv(stop, d) ~ x + trt + (1 | site/ward)),
  crossed = fit(Surv(stop, d) ~ x + trt + (1 | site) + (1 | rater)),
  correlated = fit(Surv(stop, d) ~ x + trt + (1 + trt | site)),
  independent = fit(Surv(stop, d) ~ x + trt + (1 | site) + (trt | site)),
  late = fit(Surv(start, stop, d) ~ x + trt + strata(s) + (1 | site)),
  weighted = answer(coxme(Surv(stop, d) ~ x + trt + offset(x / 2) + (1 | site), trial, weights = k,
    ties = "breslow", control = control)),
  fixed = fit(Surv(stop, d) ~ x + trt + (1 | site), vfixed = .5),
  smaller = fit(Surv(stop, d) ~ x + (1 | site))
))
