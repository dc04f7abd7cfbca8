# R's side: Rscript theirs.R CASES ANSWERS reads a case from each line, and writes a line for each.
# A family calls put(name, value) for each quantity; matrices are flattened by row.
suppressMessages({library(survival); library(cmprsk); library(splines); library(jsonlite)})
PROBS <- c(0.25, 0.5, 0.75)

put <- function(name, value) answers[[name]] <<- tryCatch({
  if (is.data.frame(value)) value <- as.matrix(value)
  sprintf("%.17g", as.numeric(if (is.matrix(value)) t(value) else value))
}, error = function(e) list(error = conditionMessage(e)))

`%or%` <- function(a, b) if (is.null(a)) b else a

# The data are the global D, because drop1 and others evaluate the call again.
run <- function(verb, case, ..., rows = c("weights", "subset", "cluster", "id")) {
  named <- lapply(case$options[intersect(rows, names(case$options))], str2lang)
  formula <- as.formula(case$formula, globalenv())
  eval(as.call(c(as.name(verb), formula, data = quote(D), named, Filter(Negate(is.null), list(...)))), globalenv())
}

# For a function without weights, counts become repeated rows.
repeated <- function(case, rows = D) if (is.null(case$options$weights)) rows else rows[rep(seq_len(nrow(rows)), rows$k), ]
unaliased <- function(values, fit) { values <- as.matrix(values); values[, which(is.na(coef(fit)))] <- NA; values }
zeroed <- function(fit) { fit$coefficients[is.na(coef(fit))] <- 0; fit }  # or R predicts NA
covariance <- function(v, params) { v[is.na(params), ] <- NA; v[, is.na(params)] <- NA; v }
sorted <- function(values) matrix(apply(values, 2, sort, na.last = TRUE), nrow(values))
tight <- coxph.control(eps = 1e-11, iter.max = 100)

cox_tests <- function(fit) {
  force(fit)
  put("params", coef(fit))
  put("cov", covariance(fit$var, coef(fit)))
  put("loglik", fit$loglik)
  put("n", c(fit$n, fit$nevent))
  put("wald", sum(fit$wald.test))
  put("score", fit$rscore %or% fit$score)
  put("lr", c(2 * diff(fit$loglik), sum(!is.na(coef(fit)))))
}

predictions <- function(fit, name, ...) {
  put(name, predict(fit, ...))
  put(paste(name, "se"), predict(fit, ..., se.fit = TRUE)$se.fit)
}

curve_tables <- function(curve) {
  put("counts", cbind(curve$time, curve$n.risk, curve$n.event, curve$n.censor))
  put("survival", curve$surv)
  put("std_err", curve$std.err * if (isFALSE(curve$logse)) 1 else curve$surv)
  put("cumhaz", curve$cumhaz)
  put("sizes", curve$strata %or% length(curve$time))
  if (!isTRUE(tryCatch(is.null(curve$std.chaz), error = function(e) FALSE))) put("cumhaz_se", curve$std.chaz)
  for (name in c("lower", "upper")) put(name, curve[[name]])
  for (name in c("quantile", "lower", "upper")) put(paste("quantile", name), quantile(curve, PROBS)[[name]])
}

# anova.coxph loses the weights and fails on an offset, so the terms are added one by one.
sequential <- function(fit) {
  labels <- attr(terms(fit), "term.labels"); fixed <- startsWith(labels, "strata")
  kept <- c("1", labels[fixed], if (length(attr(terms(fit), "offset"))) "offset(o)")
  c(fit$loglik[1], sapply(seq_len(sum(!fixed)), function(k)
    tail(update(fit, reformulate(c(kept, labels[!fixed][1:k]), "."))$loglik, 1)))
}

families <- list()

families$coxph <- function(case) {
  o <- case$options; extra <- case$extra; new <- case$new
  fit <- run("coxph", case, ties = o$ties, robust = o$robust, control = tight, model = TRUE, x = TRUE)
  cox_tests(fit)
  put("naive se", sqrt(diag(covariance(fit$naive.var %or% fit$var, coef(fit)))))
  put("concordance", fit$concordance[c("concordance", "std")])
  for (kind in c("martingale", "deviance", "partial")) put(paste(kind, "residuals"), resid(fit, kind))
  for (kind in c("score", "dfbeta", "dfbetas")) put(paste(kind, "residuals"), unaliased(resid(fit, kind), fit))
  for (kind in c("schoenfeld", "scaledsch"))
    put(paste(kind, "residuals"), sorted(unaliased(matrix(resid(fit, kind), fit$nevent), fit)))
  put("zph", cox.zph(fit, extra$transform)$table[, 1:2])
  for (kind in c("lp", "risk")) predictions(fit, kind, new, kind, reference = extra$reference)
  put("fitted lp", predict(fit, reference = extra$reference))
  predictions(fit, "terms", new, "terms")
  predictions(zeroed(fit), "expected", new, "expected")
  put("fitted expected", predict(fit, type = "expected"))
  put("basehaz", basehaz(fit)[c("time", "hazard")])
  type <- list(breslow = c(2, 1), efron = c(2, 2), `kalbfleisch-prentice` = c(1, 1))[[extra$baseline]]
  delayedAssign("curve", survfit(fit, new[1, ], stype = type[1], ctype = type[2], conf.type = extra$conf_type))
  curve_tables(curve)
  # R gives no likelihood ratios for a robust fit, and refits on whichever rows are then complete.
  D$keep <<- as.integer(rownames(D) %in% rownames(fit$model)); case$options$subset <- "keep > 0"
  plain <- run("coxph", case, ties = o$ties, robust = FALSE, control = tight, rows = c("weights", "subset"))
  put("anova", sequential(plain))
  put("drop1", { table <- drop1(plain)[-1, ]; sort(table$AIC[!startsWith(rownames(table), "strata")]) })
}

families$exact <- function(case) {
  D <<- repeated(case)
  cox_tests(run("coxph", case, ties = "exact", control = tight, rows = "subset"))
  if (!is.null(case$options$weights)) answers$n <<- NULL
}

families$clogit <- function(case) cox_tests(run("clogit", case, method = case$options$ties, control = tight))

families$survfit <- function(case) {
  o <- case$options; times <- case$times
  robust <- if (!is.null(o$variance)) o$variance == "robust"
  fit <- run("survfit", case, conf.type = o$conf_type, conf.int = 1 - (o$alpha %or% 0.05), robust = robust,
    stype = if (is.null(o$estimator)) 1 else 2, ctype = 1, start.time = o$start_time)
  curve_tables(fit)
  means <- function(name) rbind(summary(fit, rmean = max(times))$table)[, name]
  put("rmst", means("rmean"))
  put("rmst se", means("se(rmean)"))
  at <- function(name) unlist(lapply(times, function(time) summary(fit, time, extend = TRUE)[[name]]))
  put("at", matrix(at("surv"), ncol = length(times)))
  put("at n_risk", matrix(at("n.risk"), ncol = length(times)))
}

families$survdiff <- function(case) {
  D <<- repeated(case)
  test <- run("survdiff", case, rho = case$options$rho, rows = "subset")
  put("statistic", test$chisq)
  put("pvalue", test$pvalue)
  put("table", cbind(rowSums(as.matrix(test$obs)), rowSums(as.matrix(test$exp))))
}

families$survreg <- function(case) {
  o <- case$options; control <- survreg.control(rel.tolerance = 1e-13, maxiter = 200)
  fit <- run("survreg", case, dist = o$dist, scale = o$scale, robust = o$robust, control = control, model = TRUE, x = TRUE)
  params <- c(coef(fit), if (nrow(fit$var) > length(coef(fit))) log(fit$scale))
  put("params", params)
  put("cov", covariance(fit$var, params))
  put("loglik", fit$loglik)
  for (kind in c("response", "deviance", "working")) put(paste(kind, "residuals"), resid(fit, kind))
  put("dfbeta residuals", unaliased(resid(fit, "dfbeta"), fit))
  D$keep <<- as.integer(rownames(D) %in% rownames(fit$model)); case$options$subset <- "keep > 0"
  put("anova", sequential(run("survreg", case, dist = o$dist, scale = o$scale, control = control, rows = c("weights", "subset"))))
  fit <- zeroed(fit)
  for (kind in c("lp", "response")) predictions(fit, kind, case$new, kind)
  predictions(fit, "quantile", case$new, "quantile", p = PROBS)
  put("fitted lp", predict(fit, type = "lp"))
}

# The rows of `values` that hold at `times`, curve by curve. summary() fails on some small samples.
stepped <- function(fit, values, times, before) {
  curve <- rep(seq_along(fit$strata %or% 1), fit$strata %or% length(fit$time))
  values <- matrix(values, length(curve))
  do.call(rbind, lapply(split(seq_along(curve), curve), function(rows)
    rbind(before, values[rows, , drop = FALSE])[1 + findInterval(times, fit$time[rows]), , drop = FALSE]))
}

families$aalen_johansen <- function(case) {
  fit <- run("survfit", case, conf.type = case$options$conf_type)
  put("probability", stepped(fit, fit$pstate, case$times, c(1, 0, 0, 0)))
  put("std_err", stepped(fit, fit$std.err, case$times, 0))
  for (name in c("lower", "upper")) put(name, stepped(fit, fit[[name]], case$times, c(1, 0, 0, 0)))
  put("rmst", matrix(summary(fit, rmean = max(case$times))$table[, "rmean"], ncol = length(fit$states)))
}

families$multistate_cox <- function(case) {
  fit <- run("coxph", case, ties = case$options$ties, control = tight, model = TRUE)
  stopifnot(fit$method == case$options$ties)
  cox_tests(fit)
  pairs <- sapply(strsplit(colnames(fit$cmap), ":"), as.integer)
  order <- c(fit$cmap[, order(pairs[1, ], pairs[2, ])])
  put("params", coef(fit)[order])
  put("cov", covariance(fit$var, coef(fit))[order, order])
  put("probability", {
    curve <- survfit(zeroed(fit), case$new[1, ])
    all <- stepped(curve, curve$pstate, case$times, seq_along(curve$states) == 1)
    if (length(curve$strata) < 2) all
    else all[rep(names(curve$strata) == paste0("s=", case$new$s[1]), each = length(case$times)), , drop = FALSE]
  })
}

families$cuminc <- function(case) {
  rows <- repeated(case, D[case$used, ]); formula <- as.formula(case$formula)
  strata <- if ("s" %in% all.vars(formula)) rows$s else rep(1, nrow(rows))
  fit <- cuminc(rows$stop, rows$cause, rows[[all.vars(formula)[3]]], strata, rho = case$options$rho)
  at <- timepoints(fit, case$times)
  put("incidence", at$est)
  put("variance", at$var)
  put("gray", fit$Tests[, "stat"] %or% stop("There is one group."))
}

families$crr <- function(case) {
  rows <- repeated(case, D[case$used, ]); o <- case$options
  x <- model.matrix(as.formula(case$formula)[-2], rbind(case$new[1, ], rows))[, -1, drop = FALSE]
  x <- sweep(x, 2, colMeans(x))  # crr overflows on calendar years
  fit <- crr(rows$stop, rows$cause, x[-1, , drop = FALSE], failcode = o$cause, gtol = 1e-11, maxiter = 100,
    cengroup = if (is.null(o$cengroup)) rep(1, nrow(rows)) else rows$s)
  put("params", fit$coef)
  put("cov", fit$var)
  put("loglik", c(fit$loglik.null, fit$loglik))
  put("cif", predict(fit, x[1, , drop = FALSE])[, 2])
}

families$concordance <- function(case) {
  o <- case$options
  result <- run("concordance", case, reverse = o$reverse, ymax = o$tau, timewt = if (!is.null(o$method)) "n/G2")
  put("estimate", result$concordance)
  put("std_err", sqrt(result$var))
  put("pairs", colSums(rbind(result$count))[1:3])
}

families$pyears <- function(case) {
  result <- run("pyears", case, scale = case$options$scale)
  flat <- function(cells) c(t(cells))[c(t(result$n)) > 0]
  events <- flat(result$event); time <- flat(result$pyears)
  put("table", cbind(events, time, matrix(cipoisson(events, time), ncol = 2)))
  put("n", flat(result$n))
}

families$surv_split <- function(case) put("rows", run("survSplit", case, cut = case$options$cut, episode = "part"))

families$tmerge <- function(case) {
  base <- if (case$extra$late) tmerge(D[c("id", "z")], D, id, death = event(stop, d), tstart = start, tstop = stop)
    else tmerge(D[c("id", "z")], D, id, death = event(stop, d))
  updates <- case$extra$updates
  put("rows", eval(as.call(c(quote(tmerge), quote(base), quote(updates), id = quote(id), lapply(case$options, str2lang)))))
}

paths <- commandArgs(TRUE)
for (line in readLines(paths[1])) {
  case <- fromJSON(line); D <- case$data; D$k <- as.numeric(D$k); answers <- list(); warned <- character()
  withCallingHandlers(
    tryCatch(families[[case$family]](case), error = function(e) answers$fit <<- list(error = conditionMessage(e))),
    warning = function(w) { warned <<- c(warned, conditionMessage(w)); invokeRestart("muffleWarning") })
  cat(toJSON(list(answers = answers, warnings = unique(warned))), "\n", file = paths[2], append = TRUE, sep = "")
}
