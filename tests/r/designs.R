source("tests/r/freeze.R")
suppressMessages({library(survey); library(mice); library(nnet)})
values <- list()
both <- function(fit) list(coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))))

# The designs are invented, from the row's id. tests/designs/samples.py makes the same.
d <- within(dataset("mgus2"), {
  layer <- id %% 6; psu <- id %/% 6 %% (3 + layer); wt <- 10 + (id * 7) %% 50; psus <- 12 + layer
  lone <- ifelse(layer == 0 & psu == 0, 9, layer); drawn <- id %% 5 == 0 | (id %% 5 == 1 & age > 75) | ptime > 380
  male <- 1 * (sex == "M"); odd <- id %% 2; old <- as.integer(age > 75); entry <- pmin(ptime - 0.5, id %% 12)
})
f <- Surv(futime, death) ~ age + sex + hgb + mspike
design <- svydesign(~psu, strata = ~layer, weights = ~wt, data = d, nest = TRUE)
fit <- svycoxph(f, design)
values$survey <- c(both(fit), df = degf(design))
values$fpc <- both(svycoxph(f, svydesign(~psu, strata = ~layer, weights = ~wt, fpc = ~psus, data = d, nest = TRUE)))
values$rows <- both(svycoxph(f, svydesign(~1, strata = ~layer, weights = ~wt, data = d)))
domain <- subset(design, psu > 0 & age > 60)
values$domain <- c(both(svycoxph(f, domain)), df = degf(domain))
for (rule in c("adjust", "certainty")) {
  options(survey.lonely.psu = rule)
  values[[rule]] <- both(svycoxph(f, svydesign(~psu, strata = ~lone, weights = ~wt, data = d, nest = TRUE)))
}
values$jackknife <- both(svycoxph(Surv(futime, death) ~ age + sex, as.svrepdesign(design, "JKn", mse = TRUE), method = "breslow"))

complete <- subset(design, !is.na(hgb) & !is.na(mspike))
fit <- svycoxph(Surv(futime, death) ~ age + male + hgb + mspike + odd, complete)
small <- svycoxph(Surv(futime, death) ~ age + male + hgb, complete)
# regTermTest's steps, since that of survey 4.1 fails on a fit of survival 3.8, and its
# inv.info is then the robust variance.
tested <- 4:5
plain <- coxph(formula(fit), complete$variables, weights = wt / mean(wt), robust = FALSE)
deviance <- 2 * (fit$ll[2] - small$ll[2])
effects <- eigen(solve(plain$var[tested, tested]) %*% vcov(fit)[tested, tested])$values
wald <- drop(coef(fit)[tested] %*% solve(vcov(fit)[tested, tested], coef(fit)[tested])) / 2
values$tests <- list(
  lr = c(deviance / mean(effects), pFsum(deviance, c(1, 1), effects, fit$degf.resid, FALSE, "saddlepoint"), fit$degf.resid),
  wald = c(wald, pf(wald, 2, fit$degf.resid, lower.tail = FALSE)))

cases <- subset(d, (drawn | pstat == 1) & !is.na(mspike))
for (method in c("Prentice", "SelfPrentice", "LinYing", "I.Borgan", "II.Borgan")) {
  stratified <- grepl("Borgan", method)
  for (late in c(FALSE, TRUE)) {
    g <- if (late) Surv(entry, ptime, pstat) ~ age + sex + mspike else Surv(ptime, pstat) ~ age + sex + mspike
    fit <- cch(g, cases, ~drawn, ~id, stratum = if (stratified) factor(cases$old),
               cohort.size = if (stratified) table(d$old) else nrow(d), method = method)
    values[[paste0(method, if (late) " late")]] <- both(fit)
  }
}
values$`LinYing robust` <- both(cch(Surv(ptime, pstat) ~ age + sex + mspike, cases, ~drawn, ~id,
                                    cohort.size = nrow(d), method = "LinYing", robust = TRUE))

tables <- lapply(1:6, function(k) within(dataset("lung"), {
  row <- seq_along(time)
  wt.loss <- ifelse(is.na(wt.loss), (row * k * 7) %% 30 - 5, wt.loss)
  meal.cal <- ifelse(is.na(meal.cal), 400 + (row * (k + 2) * 37) %% 1100, meal.cal)
}))
big <- lapply(tables, function(t) coxph(Surv(time, status) ~ age + sex + wt.loss + meal.cal, t))
pooled <- pool(as.mira(big))$pooled
values$pooled <- list(estimate = pooled$estimate, se = sqrt(pooled$t), df = pooled$df, fmi = pooled$fmi)

three <- multinom(cut(id %% 7 + age / 10, c(0, 9, 11, 20)) ~ age + sex, d, trace = FALSE, reltol = 1e-15, maxit = 1000)
values$multinomial <- unname(fitted(three)[1:4, ])
freeze("designs", values)
