source("tests/r/freeze.R")

# Small samples with ties, late entry, strata, clusters and weights.
samples <- as.integer(Sys.getenv("SAMPLES", 3))
set.seed(1)
draw <- function(n) {
  stop <- ceiling(sample(c(4, 8, 40), 1) * rexp(n))
  data.frame(start = floor(stop * runif(n, 0, 0.7) * rbinom(n, 1, 0.6)), stop, d = rbinom(n, 1, 0.7),
    g = sample(rep_len(letters[1:3], n)), s = rbinom(n, 1, 0.5), c = sample(n %/% 3, n, TRUE),
    w = round(runif(n, 0.5, 2), 2), k = sample(3, n, TRUE))
}
types <- c("log", "log-log", "plain", "logit", "arcsin")
curve <- function(data, formula, options, ...) {
  fit <- do.call(survfit, list(as.formula(formula), data, ...))
  table <- summary(fit, censored = TRUE)
  means <- summary(fit, rmean = 4)$table
  list(formula = formula, options = options, survival = fit$surv, std_err = table$std.err,
    lower = fit$lower, upper = fit$upper, cumhaz = fit$cumhaz, cumhaz_se = fit$std.chaz,
    quantile = lapply(quantile(fit, c(0.25, 0.5, 0.75)), function(q) c(t(q))),
    rmst = unname(means[, c("rmean", "se(rmean)")]))
}
right <- "Surv(stop, d) ~ g"
late <- "Surv(start, stop, d) ~ g"
cases <- lapply(seq_len(samples), function(i) {
  data <- draw(sample(c(30, 45, 60), 1))
  data$row <- seq_len(nrow(data))
  type <- types[i %% 5 + 1]
  ranks <- lapply(c(0, 1, 0.5), function(rho) {
    test <- survdiff(Surv(stop, d) ~ g + strata(s), data, rho = rho)
    list(rho = rho, statistic = test$chisq, observed = rowSums(test$obs), expected = rowSums(test$exp))
  })
  score <- function(...) suppressWarnings(coxph(Surv(start, stop, d) ~ g + strata(s), data, iter.max = 0, ...))
  list(data = as.list(data), ranks = ranks,
    robust_score = c(suppressWarnings(coxph(Surv(start, stop, d) ~ g + strata(s), data, weights = w,
      cluster = c, ties = "breslow"))$rscore),
    late_score = score(ties = "exact")$score,
    curves = list(
      curve(data, right, list(conf_type = type), conf.type = type),
      curve(data, late, list(conf_type = type, alpha = 0.1), conf.type = type, conf.int = 0.9),
      curve(data, right, list(weights = "k"), weights = data$k),
      curve(data, right, list(weights = "w"), weights = data$w),
      curve(data, late, list(estimator = "fleming-harrington"), stype = 2, ctype = 1),
      curve(data, right, list(cluster = "c", weights = "w"), cluster = data$c, weights = data$w),
      curve(data, right, list(start_time = 2), start.time = 2)))
})

bladder <- survfit(Surv(start, stop, event) ~ rx, dataset("bladder2"), id = id, robust = TRUE)
at <- function(fit, column, time) vapply(1:2, function(g) fit[g][[column]][findInterval(time, fit[g]$time)], 0)
reverse <- quantile(survfit(Surv(time, status == 1) ~ sex, dataset("lung")), c(0.25, 0.5))
events <- c(77, 71, 119, 75, 109, 148, 107, 74, 85, 27)
lost <- c(2, 3, 6, 9, 7, 5, 3, 0, 0, 0)
breaks <- c(0, 2, 3, 5, 7, 11, 17, 25, 37, 53, NA)
data(alloauto, package = "KMsurv")
freeze("curves", list(cases = cases,
  bladder = list(mean = at(bladder, "cumhaz", 30), std_err = at(bladder, "std.chaz", 30)),
  followup = lapply(reverse, function(q) c(t(q))),
  weaning = c(list(breaks = breaks, events = events, lost = lost),
    as.list(KMsurv::lifetab(breaks, 927, lost, events))),
  alloauto = as.list(alloauto)))
