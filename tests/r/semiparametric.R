source("tests/r/freeze.R")
suppressMessages({library(timereg); library(quantreg)})

draw <- function(seed, n, tied) {
  set.seed(seed)
  d <- data.frame(x = round(rnorm(n), 3), z = rbinom(n, 1, 0.5), s = rbinom(n, 1, 0.5),
                  c = sample(n %/% 3, n, TRUE), k = sample(3, n, TRUE))
  time <- exp(0.4 * d$x - 0.5 * d$z + 0.5 * rlogis(n))
  censoring <- rexp(n, 0.25)
  d$d <- as.integer(time <= censoring)
  d$stop <- if (tied) ceiling(4 * pmin(time, censoring)) else round(pmin(time, censoring), 7)
  d$start <- d$stop * runif(n, 0, 0.6) * (runif(n) < 0.4)
  d$start <- if (tied) floor(d$start) else round(d$start, 7)
  d
}

untied <- function(seed) {
  d <- draw(seed, 90, FALSE)
  times <- unname(quantile(d$stop[d$d == 1], c(0.2, 0.5, 0.8))) + 1e-9
  at <- function(table) unname(table[findInterval(times, table[, 1]), -1])
  free <- aalen(Surv(start, stop, d) ~ x + z, d, id = seq_len(90), n.sim = 0)
  grouped <- aalen(Surv(stop, d) ~ x + z, d, clusters = as.integer(factor(d$c)), n.sim = 0)
  # timereg integrates on its grid of stop times, so cut the rows at each entry to put those on it.
  cut <- survSplit(Surv(start, stop, d) ~ x + z + id, cbind(d, id = seq_len(90)), cut = unique(d$start))
  fixed <- aalen(Surv(start, stop, d) ~ const(x) + const(z), cut, id = cut$id, n.sim = 0,
                 max.time = max(d$stop))
  path <- crq(Surv(log(stop), d) ~ x + z, data = d, method = "PengHuang", grid = seq(0.002, 0.7, 0.002))
  list(data = d, times = times, cum = at(free$cum), var = at(free$var.cum),
       robvar = at(free$robvar.cum), cluster_var = at(grouped$robvar.cum),
       gamma = c(fixed$gamma), var_gamma = unname(fixed$var.gamma), robvar_gamma = unname(fixed$robvar.gamma),
       crq = unname(coef(path, taus = c(0.25, 0.5))),
       rq = unname(coef(rq(log(stop) ~ x + z, c(0.23, 0.51, 0.87), d, weights = k))))
}

tied <- function(seed) {
  d <- draw(seed, 90, TRUE)
  fit <- aareg(Surv(start, stop, d) ~ x + z, d, nmin = 16)
  km <- eval(bquote(survfit(Surv(stop, d) ~ 1, data = .(d))))
  d$pseudo <- c(pseudo(km, times = 6, type = "rmst"))
  exact <- glm.control(1e-14, 200)
  logged <- glm(pseudo ~ x + z, gaussian("log"), d, start = c(1, 0, 0), control = exact)
  long <- d[rep(seq_len(90), d$stop - d$start), ]
  long$period <- sequence(d$stop - d$start, d$start + 1)
  long$y <- long$d * (long$period == long$stop)
  long$cell <- paste(long$s, long$period)
  share <- ave(long$y, long$cell)
  binary <- lapply(c(logit = "logit", cloglog = "cloglog"), function(link) {
    g <- glm(y ~ 0 + x + z + cell + offset(c / 50), binomial(link), long[share > 0 & share < 1, ],
             weights = k, mustart = rep(0.3, sum(share > 0 & share < 1)), control = exact)
    first <- names(coef(g))[3]
    list(params = unname(coef(g)[1:2]), bse = unname(sqrt(diag(vcov(g)))[1:2]), llf = -deviance(g) / 2,
         cell = as.numeric(strsplit(sub("cell", "", first), " ")[[1]]),
         first = unname(c(coef(g)[first], sqrt(vcov(g)[first, first]))))
  })
  list(data = d, aalen_z = unname(fit$test.statistic / sqrt(diag(fit$test.var))),
       aalen_chisq = c(summary(fit)$chisq), aalen_last = max(fit$times),
       aalen_total = unname(colSums(fit$coefficient)), log_link = unname(coef(logged)), binary = binary)
}

seeds <- seq_len(as.integer(Sys.getenv("SEEDS", "3")))
by_column <- function(case) replace(case, "data", list(as.list(case$data)))
freeze("semiparametric", list(untied = lapply(lapply(seeds, untied), by_column),
                              tied = lapply(lapply(100 + seeds, tied), by_column)))
