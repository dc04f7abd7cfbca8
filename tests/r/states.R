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
  strata = as.list(finegray(Surv(t, cause) ~ id + strata(g), d, etype = "2", count = "n")[columns]),
  weighted = as.list(finegray(Surv(t, cause) ~ id, d, weights = w, count = "n")[columns]))
fit <- coxph(Surv(fgstart, fgstop, fgstatus) ~ x + z, late, weights = fgwt, ties = "breslow")
out$crr_late <- list(params = unname(coef(fit)), loglik = fit$loglik,
  cif = 1 - summary(survfit(fit, data.frame(x = 0.5, z = 1)), times)$surv)
varying <- list(
  steps = crr(d$t, d$k, d$x, cbind(d$z, d$z), function(t) cbind(t <= 6, t > 6), cengroup = d$g, gtol = 1e-12),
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
  idle = c(paste0(y, "1"), "0:3 ~ x"),
  same = c(paste0(y, "z"), "(1:2):3 ~ 1 + x / common"))
new <- data.frame(x = 0.5, z = 1, f = "q", u = -1, s = 2)
out$lists <- lapply(lists, function(texts) {
  formulas <- lapply(texts, as.formula)
  fit <- coxph(if (length(texts) > 1) formulas else formulas[[1]], m, id = id, istate = state)
  up <- order(coef(fit))  # R orders the transitions by their target
  list(formula = texts, params = unname(coef(fit))[up], cov = unname(fit$var)[up, up], loglik = fit$loglik,
    naive = sqrt(diag(fit$naive.var))[up], zph = tryCatch(sort(unname(cox.zph(fit)$table[, "chisq"])), error = function(e) NA),
    probability = drop(summary(survfit(fit, new, p0 = c(0.3, 0.7, 0)), times)$pstate))
})

# survfit misreads lists that have strata or tied baselines, so those curves come from ordinary
# fits to rows that are stacked by hand.
moves <- data.frame(from = c("a", "a", "b", "b"), into = c("b", "dead", "a", "dead"), h = factor(1:4))
stacked <- transform(subset(merge(m, moves), state == from), event = to == into, dies = into == "dead")
by_hand <- function(right) {
  extend <- function(rows) transform(rows, base = ifelse(dies, 2, h), own = paste(h, s * (h == 1)))
  fit <- coxph(as.formula(paste("Surv(start, stop, event) ~", right)), extend(stacked), ties = "breslow")
  rows <- extend(transform(merge(new, moves), dies = into == "dead"))
  rates <- sapply(1:4, function(h) diff(summary(survfit(fit, rows[h, ]), 0:7, extend = TRUE)$cumhaz))
  p <- Reduce(function(p, t) {
    q <- matrix(0, 3, 3)
    q[cbind(c(1, 1, 2, 2), c(2, 3, 1, 3))] <- rates[t, ]
    p %*% as.matrix(Matrix::expm(q - diag(rowSums(q))))
  }, 1:7, c(0.3, 0.7, 0), accumulate = TRUE)
  do.call(rbind, p[floor(times) + 1])
}
each_z <- "I(z * (h == 2)) + I(z * (h == 3)) + I(z * (h == 4)) + I(x * dies) + "
tied <- paste(each_z, "I(z * (h == 1)) + strata(base)")
out$lists$same$probability <- by_hand(tied)
out$lists$shared$probability <- by_hand(paste(tied, "+ I(h == 4)"))
out$lists$strata$probability <- by_hand(paste(each_z, "I(x * (h == 1)) + I(x * (h == 3)) + strata(own)"))

fit <- coxph(Surv(start, stop, to) ~ x, m, id = id, istate = state)
out$direct <- drop(summary(survfit(fit, new, stype = 1), times)$pstate)
fit <- summary(survfit(Surv(start, stop, to) ~ 1, m, id = id, istate = state, p0 = c(0.3, 0.7, 0)), times)
out$p0 <- list(probability = unname(fit$pstate), std_err = unname(fit$std.err))
freeze("states", out)
