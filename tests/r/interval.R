source("tests/r/freeze.R")
values <- list()
veteran <- dataset("veteran"); cosmesis <- dataset("cosmesis"); aids <- dataset("aids")

# With visits common to all, a transformation model is an ordinal regression.
veteran$period <- cut(veteran$time, c(0, 20, 50, 100, 200, Inf))
veteran$k <- 1 + veteran$diagtime %% 3
methods <- c(logistic = "logistic", normal = "probit", extreme = "cloglog")
values$ordinal <- lapply(methods, function(method) {
  fit <- MASS::polr(period ~ I(karno / 10) + celltype, veteran, weights = k, method = method, Hess = TRUE,
                    control = list(reltol = 1e-15, maxit = 5000, ndeps = rep(1e-5, 8)))
  list(params = -unname(coef(fit)), levels = unname(fit$zeta), loglik = c(logLik(fit)),
       cov = unname(vcov(fit)))
})

# With late entry too, proportional hazards is a binary regression on person-periods.
heart <- dataset("heart")
heart$start <- ceiling(heart$start / 60); heart$stop <- ceiling(heart$stop / 60)
heart <- heart[heart$stop > heart$start, ]
periods <- survSplit(Surv(start, stop, event) ~ ., heart, cut = 1:40)
periods <- periods[ave(periods$event, periods$stop) > 0, ]
fit <- glm(event ~ age + surgery + offset(year / 10) + factor(stop), binomial("cloglog"), periods,
           control = list(epsilon = 1e-14, maxit = 200))
values$periods <- list(params = unname(coef(fit)[2:3]), loglik = c(logLik(fit)))

# R's Turnbull estimate stops early, so it is good to about three digits.
fit <- survfit(Surv(ifelse(lower == 0, NA, lower), upper, type = "interval2") ~ 1, cosmesis)
times <- c(5, 8, 12, 17, 20, 25, 31, 40)
values$turnbull <- list(times = times, survival = summary(fit, times)$surv)

# Right truncation is late entry in reverse time.
aids$from <- -(8 - aids$infect) - 0.01; aids$to <- -aids$induct; aids$one <- 1
fit <- survfit(Surv(from, to, one) ~ 1, aids)
tables <- sapply(unique(aids$to), simplify = "array", function(t)
  with(aids[aids$from < t & aids$to >= t, ], table(factor(adult, 0:1), factor(to == t, c(FALSE, TRUE)))))
times <- c(1, 2.5, 4, 6)
values$reverse <- list(
  times = times, survival = 1 - summary(fit, sort(-times - 0.01))$surv[4:1],
  logrank = unname(mantelhaen.test(tables[, , apply(tables, 3, sum) > 1], correct = FALSE)$statistic))
freeze("interval", values)
