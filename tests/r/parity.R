source("tests/r/freeze.R")

lung <- dataset("lung")
kidney <- dataset("kidney")
bladder <- dataset("bladder2")
tight <- survreg.control(rel.tolerance = 1e-12, maxiter = 100)
rows <- c(1, 3, 6, 40)
estimates <- function(fit) list(params = unname(c(coef(fit), log(fit$scale))),
  bse = unname(sqrt(diag(fit$var))), loglik = fit$loglik, df = fit$df)

penalized <- lapply(list(
  list("pspline(age, theta = 0.9) + sex + strata(sex)", "weibull"),
  list("sex + ridge(age, ph.ecog, theta = 20)", "lognormal"),
  list("pspline(wt.loss, theta = 0.5, nterm = 6) + ridge(age, theta = 3, scale = FALSE)", "loglogistic")
), function(case) c(right = case[[1]], dist = case[[2]], estimates(survreg(
  as.formula(paste("Surv(time, status) ~", case[[1]])), lung, dist = case[[2]], control = tight))))

influence <- lapply(list(
  list("Surv(time, status) ~ age + sex", "weibull"),
  list("Surv(time, status) ~ age + strata(sex)", "lognormal"),
  list("Surv(time, status) ~ age", "exponential"),
  list("Surv(time, status, type = 'left') ~ age", "logistic"),
  list("Surv(time, status) ~ pspline(age, theta = 0.9)", "loglogistic")
), function(case) {
  fit <- survreg(as.formula(case[[1]]), lung, dist = case[[2]], control = tight)
  kinds <- c(matrix = "matrix", ldcase = "ldcase", ldresp = "ldresp", ldshape = "ldshape")
  if (case[[2]] == "exponential") kinds <- kinds[1:2]
  quantiles <- predict(fit, type = "uquantile", p = c(0.1, 0.8), se.fit = TRUE)
  list(formula = case[[1]], dist = case[[2]],
    residuals = lapply(kinds, function(kind) unname(as.matrix(residuals(fit, kind))[rows, ])),
    uquantile = unname(quantiles$fit[rows, ]), uquantile_se = unname(quantiles$se.fit[rows, ]))
})

weibull <- survreg(Surv(stop - start, event) ~ rx + factor(enum), bladder, weights = size)
cox <- coxph(Surv(start, stop, event) ~ rx + number, bladder)
collapsed <- list(
  terms = unname(predict(weibull, type = "terms")[rows, ]),
  dfbeta = unname(residuals(weibull, "dfbeta", collapse = bladder$number, weighted = TRUE)),
  martingale = unname(residuals(cox, "martingale", collapse = bladder$size)),
  score = unname(residuals(cox, "score", collapse = bladder$size)))

# R stops its search for theta early, so each search here is its own, over R's fits at a given theta.
frailties <- lapply(c(gamma = "gamma", gaussian = "gaussian"), function(law) {
  at <- function(theta) coxph(as.formula(sprintf(
    "Surv(time, status) ~ age + sex + frailty.%s(id, theta = %.12f, sparse = FALSE)", law, theta)), kidney, eps = 1e-11,
    toler.chol = 1e-13, iter.max = 100)
  by_df <- uniroot(function(theta) at(theta)$df[3] - 10, c(0.1, 1), tol = 1e-8)$root
  by_aic <- optimize(function(theta) with(at(theta), df[3] - loglik[2]), c(0.3, 2))$minimum
  list(df = c(by_df, coef(at(by_df))[1:2]), aic = c(by_aic, coef(at(by_aic))[1:2]))
})

aalen <- lapply(list(plain = FALSE, robust = TRUE), function(dfbeta) {
  fit <- aareg(Surv(time, status) ~ age + sex, lung, test = "nrisk", dfbeta = dfbeta)
  unname(fit$test.statistic / sqrt(diag(if (dfbeta) fit$test.var2 else fit$test.var)))
})

expressions <- c("rank(age)", "rank(age, ties.method = 'min')", "rank(age, ties.method = 'first')",
  "rep(1:4, 57)", "rep(1:4, each = 57)", "rep(c(2, 5), c(28, 200))",
  "rep(1:5, each = 2, length.out = 228)", "c(3, 1, 8, 9)[ph.ecog + 1]", "c(7, 2)[factor(sex)]",
  "I(age - age[3])", "I(age - mean(age[sex == 1]))", "c(0, age[-1])", "poly(age, 2)[, 2]")
vectors <- sapply(expressions, function(text)
  unname(coef(coxph(as.formula(paste("Surv(time, status) ~", text)), lung))), simplify = FALSE)

base <- data.frame(id = 1:2, t = c(10, 6), d = 1:0)
updates <- data.frame(id = c(1, 1, 1, 1, 2, 2, 9), day = c(0, 2, 5, 7, 1, 3, 4), v = c(8, 4, NA, 1, 7, 2, 5))
first <- tmerge(base, base, id, death = event(t, d))
merged <- lapply(list(list(delay = 1.5), list(na.rm = FALSE), list(tdcstart = 9)), function(options)
  list(options = options, rows = unname(as.matrix(tmerge(first, updates, id, x = tdc(day, v),
    total = cumtdc(day, v), n = cumtdc(day), e = event(day), options = options)))))
split <- survSplit(Surv(t, d) ~ ., base, cut = 4, start = "a", end = "b", event = "e", added = "new")

set.seed(1)
visits <- list(id1 = sample(6, 30, TRUE), id2 = sample(5, 40, TRUE), y1 = sample(12, 30, TRUE),
  y2 = sample(12, 40, TRUE))
near <- lapply(c(after = "after", prior = "prior"), function(best) do.call(neardate, c(visits, best = best)))

freeze("parity", list(penalized = penalized, influence = influence, collapsed = collapsed,
  frailties = frailties, aalen = aalen, vectors = vectors, merged = merged,
  split = lapply(split, as.numeric), visits = visits, near = near))
