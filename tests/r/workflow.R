source("tests/r/freeze.R")
values <- list()

first <- tmerge(pbc[1:12, c("id", "trt")], pbc[1:12, ], id, death = event(time, as.integer(status == 2)))
labs <- subset(pbcseq, id <= 12, c(id, day, bili, chol))
merged <- tmerge(first, labs, id, bili = tdc(day, bili), chol = tdc(day, chol), visits = cumtdc(day),
                 late = tdc(day + 900), seen = cumevent(day))
values$labs <- labs
values$merged <- unname(as.matrix(merged))
values$split <- unname(as.matrix(survSplit(Surv(start, stop, event) ~ age, heart[1:20, ], cut = c(16, 30, 100), episode = "k")))

pair <- function(x) c(x$concordance, sqrt(x$var))
values$concordance <- list(
  plain = pair(concordance(Surv(time, status) ~ karno + strata(trt), veteran)),
  weighted = pair(concordance(Surv(start, stop, event) ~ age + cluster(id), heart, weights = 1 + id %% 3, reverse = TRUE)),
  uno = pair(concordance(Surv(time, status) ~ age, lung, timewt = "n/G2", ymax = 700)),
  new = pair(concordance(coxph(Surv(time, status) ~ age + sex, lung[1:120, ]), newdata = lung[121:228, ])))

small <- coxph(Surv(time, status) ~ trt + strata(prior), veteran)
chosen <- step(small, list(lower = ~ trt + strata(prior), upper = ~ (trt + karno + age + celltype)^2 + strata(prior)), trace = 0)
values$step <- list(loglik = chosen$loglik[2], aic = chosen$anova$AIC)
rates <- pyears(Surv(time, status) ~ sex, lung, scale = 365.25)
values$pyears <- list(time = c(rates$pyears), limits = unname(cipoisson(c(rates$event), c(rates$pyears))))
freeze("workflow", values)
