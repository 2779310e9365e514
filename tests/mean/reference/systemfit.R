# Writes grunfeld.csv and systemfit.json: iterated SUR on Grunfeld's investment data for five firms,
# as Greene's Econometric Analysis prints them and systemfit ships them. Run it in this folder.
library(systemfit)
data(GrunfeldGreene)
firms <- c("gm", "ch", "ge", "we", "us")
d <- transform(GrunfeldGreene, firm = firms[match(firm, unique(firm))])
d <- reshape(d, direction = "wide", idvar = "year", timevar = "firm", sep = "_")
write.csv(d, "grunfeld.csv", row.names = FALSE)

equations <- sapply(firms, function(f) {
  as.formula(sprintf("invest_%s ~ value_%s + capital_%s", f, f, f))
})
run <- function(restrictions) {
  fit <- systemfit(equations, "SUR", data = d, restrict.matrix = restrictions, maxiter = 5000,
                   tol = 1e-12, methodResidCov = "noDfCor")
  list(coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))),
       logLik = as.numeric(logLik(fit)), npar = attr(logLik(fit), "df"))
}
restrictions <- c("gm_value_gm - ch_value_ch = 0", "ge_capital_ge + we_capital_we = 0.2")
jsonlite::write_json(list(free = run(NULL), restricted = run(restrictions)), "systemfit.json",
                     digits = 10, auto_unbox = TRUE, pretty = TRUE)
