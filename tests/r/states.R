# Curves' residuals and options, redistribution, Fine-Gray's expansion, and formula lists.
source("tests/r/freeze.R")
suppressMessages(library(cmprsk))

set.seed(1)
n <- 50
d <- data.frame(id = 1:n, x = round(rnorm(n), 2), z = rbinom(n, 1, 0.5), g = sample(2, n, TRUE),
  w = round(runif(n, 0.5, 2), 2), k = sample(0:2, n, TRUE, c(3, 4, 3)))
d$t <- ceiling(8 * rexp(n, exp(0.4 * d$x)))
d$start <- floor(d$t * runif(n, 0, 0.6) * (runif(n) < 0.5))
d$cause <- factor(d$k, 0:2)
times <- c(1, 3.5, 7)
by_time <- function(x) matrix(x, nrow = dim(x)[1])  # states vary fastest, then times
out <- list(competing = as.list(d[names(d) != "cause"]), times = times)

for (type in c("pstate", "cumhaz", "rmst")) {
  fits <- list(km = survfit(Surv(start, t, k > 0) ~ g, d, weights = w, id = id),
    fh = survfit(Surv(t, k > 0) ~ 1, d, stype = 2), aj = survfit(Surv(t, cause) ~ g, d, weights = w))
  out[[type]] <- lapply(fits, function(fit) list(residuals = by_time(residuals(fit, times, type)),
    pseudo = by_time(pseudo(fit, times, type))))
}
out$untied <- lapply(list(plain = FALSE, robust = TRUE), function(robust) {
  fit <- survfit(Surv(t, k > 0) ~ 1, d, weights = ceiling(w), stype = 2, ctype = 2, robust = robust)
  list(survival = fit$surv, cumhaz = fit$cumhaz, cumhaz_se = fit$std.chaz)
})
out$rttright <- list(all = unname(rttright(Surv(t, cause) ~ g, d, weights = w)),
  times = unname(rttright(Surv(t, k > 0) ~ g, d, weights = w, times = times, renorm = FALSE)))
out$timewt <- lapply(c(S = "S", "S/G" = "S/G", I = "I", "n/G2" = "n/G2"), function(timewt) {
  fit <- concordance(Surv(t, k > 0) ~ x + strata(g), d, weights = w, timewt = timewt)
  unname(fit$concordance)
})

columns <- c("id", "fgstart", "fgstop", "fgstatus", "fgwt", "n")
late <- finegray(Surv(start, t, cause) ~ id + x + z, d, id = id, count = "n")
out$finegray <- list(late = as.list(late[columns]),
  strata = as.list(finegray(Surv(t, cause) ~ id + strata(g), d, weights = w, etype = "2", count = "n")[columns]))
fit <- coxph(Surv(fgstart, fgstop, fgstatus) ~ x + z, late, weights = fgwt, ties = "breslow")
out$crr_late <- list(params = unname(coef(fit)), loglik = fit$loglik,
  cif = 1 - summary(survfit(fit, data.frame(x = 0.5, z = 1)), times)$surv)
varying <- list(
  steps = crr(d$t, d$k, d$x, cbind(d$z, d$z), function(t) cbind(t <= 3, t > 3), cengroup = d$g, gtol = 1e-12),
  smooth = crr(d$t, d$k, cbind(d$x, d$z), d$z, log, gtol = 1e-12))
cifs <- list(steps = predict(varying$steps, 0.5, c(1, 1)), smooth = predict(varying$smooth, c(0.5, 1), 1))
out$crr_varying <- Map(function(fit, cif) list(params = unname(fit$coef), cov = fit$var,
  loglik = fit$loglik, residuals = fit$res, times = cif[, 1], cif = cif[, 2]), varying, cifs)

fit <- coxph(Surv(start, t, k > 0) ~ x + strata(g), d)
new <- data.frame(x = c(0.5, -1), g = 1:2, start = c(0, 2), t = c(4, 9), k = 1)
out$cox_curves <- lapply(list(later = list(start.time = 3), product = list(stype = 1), breslow = list(ctype = 1)),
  function(options) summary(do.call(survfit, c(list(fit, new), options)), c(3, 7))[c("surv", "std.err")])
out$own_time <- lapply(predict(fit, new, "survival", se.fit = TRUE), unname)

# Subjects move between a and b until they die. Only u has missing values.
m <- do.call(rbind, lapply(1:120, function(id) {
  x <- round(rnorm(1), 2); z <- rbinom(1, 1, 0.5); s <- sample(2, 1); f <- sample(c("p", "q", "r"), 1)
  u <- if (id %% 9) round(rnorm(1), 2) else NA
  state <- if (id %% 4) "a" else "b"; start <- 0; rows <- NULL
  repeat {
    stop <- start + ceiling(8 * rexp(1, exp(0.3 * x)))
    to <- sample(c("none", setdiff(c("a", "b"), state), "dead"), 1, prob = c(2, 5, 3))
    rows <- rbind(rows, data.frame(id, start, stop, to, state, x, z, s, f, u))
    if (to %in% c("none", "dead")) return(rows)
    start <- stop; state <- to
  }
}))
out$moving <- as.list(m)
m$to <- factor(m$to, c("none", "a", "b", "dead"))
y <- "Surv(start, stop, to) ~ "
lists <- list(
  plain = paste0(y, "x + f"),
  own = c(paste0(y, "x"), "1:2 ~ u + f", "'b':0 ~ z - x"),
  common = c(paste0(y, "z"), "0:'dead' ~ x + f / common", "1:2 + 2:1 ~ u / common"),
  strata = c(paste0(y, "x + z"), "1:2 ~ strata(s) - z", "c(1, 2):3 ~ x / common"),
  shared = c(paste0(y, "z"), "1:3 + 2:3 ~ x / common + shared"),
  same = c(paste0(y, "z"), "(1:2):3 ~ 1 + x / common"))
new <- data.frame(x = 0.5, z = 1, f = "q", u = -1, s = 2)
out$lists <- lapply(lists, function(texts) {
  formulas <- lapply(texts, as.formula)
  fit <- coxph(if (length(texts) > 1) formulas else formulas[[1]], m, id = id, istate = state)
  found <- list(formula = texts, params = unname(coef(fit)), cov = unname(fit$var), loglik = fit$loglik, n = fit$n)
  found$zph <- tryCatch(unname(cox.zph(fit)$table[, "chisq"]), error = function(e) NULL)
  found$probability <- tryCatch(drop(summary(survfit(fit, new, p0 = c(0.3, 0.7, 0)), times)$pstate),
    error = function(e) {message(texts[2], conditionMessage(e)); NULL})
  found
})
fit <- coxph(Surv(start, stop, to) ~ x, m, id = id, istate = state)
out$direct <- drop(summary(survfit(fit, new, stype = 1), times)$pstate)
fit <- summary(survfit(Surv(start, stop, to) ~ 1, m, id = id, istate = state, p0 = c(0.3, 0.7, 0)), times)
out$p0 <- list(probability = unname(fit$pstate), std_err = unname(fit$std.err))
freeze("states", out)
