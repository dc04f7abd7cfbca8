# Writes survform/datasets/*.csv from R's survival and KMsurv. Run from the project's root.
library(survival)
km <- function(name) get(data(list = name, package = "KMsurv"))
put <- function(name, table)
  write.csv(table, sprintf("survform/datasets/%s.csv", name), row.names = FALSE, na = "", quote = FALSE)

for (name in c("lung", "veteran", "heart", "rats", "kidney", "pbc", "bladder2",
               "rotterdam", "gbsg", "colon")) put(name, get(name))
put("mgus2", transform(mgus2, etime = ifelse(pstat == 1, ptime, futime),
                       cause = ifelse(pstat == 1, 1, 2 * death)))
put("bmt", transform(km("bmt"), cause = ifelse(d2 == 1, 1, 2 * d3)))
put("channing", subset(km("channing"), ageentry < age))
put("aids", km("aids"))
put("cosmesis", km("bcdeter"))
put("leukemia", with(km("drug6mp"), data.frame(
  weeks = c(t1, t2), relapse = c(rep(1, 21), relapse), trt = rep(0:1, each = 21), pair = pair)))
us <- as.data.frame.table(unclass(survexp.us), responseName = "rate", stringsAsFactors = FALSE)
put("us_rates", transform(us, rate = format(signif(rate * 365.25, 6), scientific = FALSE,
                                            drop0trailing = TRUE, trim = TRUE)))
