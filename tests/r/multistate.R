source("tests/r/freeze.R")
suppressMessages(library(cmprsk))
seeds <- 1:4

# Odd seeds have heavy ties.
competing <- function(seed) {
  set.seed(seed)
  n <- sample(40:90, 1)
  d <- data.frame(x = round(rnorm(n), 2), z = rbinom(n, 1, 0.5), g = sample(3, n, TRUE), s = sample(2, n, TRUE))
  d$t <- rexp(n, exp(0.4 * d$x))
  d$t <- if (seed %% 2) ceiling(6 * d$t) else round(6 * d$t + 0.01, 4)
  d$k <- sample(0:3, n, TRUE, c(3, 4, 2, 1))
  times <- unname(quantile(d$t, c(0.2, 0.5, 0.7), type = 1))
  curves <- timepoints(cuminc(d$t, d$k, d$g), times)
  rho <- c(0, 1, -1, 0.5)[seed %% 4 + 1]
  fits <- lapply(list(rep(1, n), d$g), function(cengroup) {
    fit <- crr(d$t, d$k, cbind(d$x, d$z), cengroup = cengroup, gtol = 1e-12, maxiter = 50)
    cif <- predict(fit, rbind(c(0.5, 1)))
    list(params = unname(fit$coef), cov = fit$var, loglik = c(fit$loglik.null, fit$loglik),
      residuals = fit$res, times = cif[, 1], cif = cif[, 2])
  })
  list(data = as.list(d), times = times, incidence = unname(curves$est), variance = unname(curves$var), rho = rho,
    gray = unname(cuminc(d$t, d$k, d$g, rho = rho)$Tests[, "stat"]),
    gray_strata = unname(cuminc(d$t, d$k, d$g, d$s, rho = rho)$Tests[, "stat"]), crr = fits)
}

# Subjects move between a and b until they die. Some enter late, and some rows end in no event.
moving <- function(seed) {
  set.seed(seed)
  d <- do.call(rbind, lapply(1:60, function(id) {
    rows <- NULL
    now <- if (id %% 5) 0 else 1
    state <- "(s0)"
    repeat {
      wait <- if (seed %% 2) ceiling(4 * rexp(1)) else round(4 * rexp(1) + 0.01, 4)
      to <- sample(c("censor", setdiff(c("a", "b"), state), "dead"), 1)
      rows <- rbind(rows, data.frame(id, start = now, stop = round(now + wait, 4), to, x = round(rnorm(1), 2)))
      now <- round(now + wait, 4)
      if (to == "dead" || (to == "censor" && runif(1) < 0.5)) break
      if (to != "censor") state <- to
    }
    cbind(rows, g = id %% 2, w = 0.5 + id %% 7 / 4)
  }))
  d$state <- factor(d$to, c("censor", "a", "b", "dead"))
  times <- c(2, 4, 6)
  curves <- summary(survfit(Surv(start, stop, state) ~ g, d, id = id, weights = w), times, extend = TRUE)
  fits <- lapply(c(efron = "efron", breslow = "breslow"), function(ties) {
    fit <- coxph(Surv(start, stop, state) ~ x, d, id = id, ties = ties, eps = 1e-11)
    stopifnot(fit$method == ties)
    list(transitions = colnames(fit$cmap), params = unname(coef(fit)), cov = unname(vcov(fit)), loglik = fit$loglik,
      probability = summary(survfit(fit, data.frame(x = 0.3)), times)$pstate[, 1, ])
  })
  list(data = as.list(d[names(d) != "state"]), times = times, probability = curves$pstate, std_err = curves$std.err, cox = fits)
}

# Clusters and strata, through the expansion of rows; there are no ties, and G is taken as known.
bmt <- dataset("bmt")
bmt$t <- bmt$t2 + seq_len(nrow(bmt)) / 1000
long <- finegray(Surv(t, factor(cause)) ~ z1 + z8 + z3 + group, bmt, etype = "1")
fit <- coxph(Surv(fgstart, fgstop, fgstatus) ~ z1 + z8 + offset(z3 / 2) + strata(group), long, weights = fgwt, eps = 1e-11)
mgus2 <- dataset("mgus2")
areas <- summary(survfit(Surv(etime, factor(cause)) ~ 1, mgus2), rmean = 240)$table[, "rmean"]

freeze("multistate", list(competing = lapply(seeds, competing), moving = lapply(seeds, moving),
  stratified = list(params = unname(coef(fit))), areas = unname(areas)))
