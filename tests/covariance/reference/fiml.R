# Writes fiml_data.csv and fiml.json: lavaan's full-information maximum likelihood, where one output
# goes missing at random given another and the rest completely at random. Run it in this folder.
suppressPackageStartupMessages(library(lavaan))
set.seed(1)
n <- 250
d <- data.frame(x1 = rnorm(n), x2 = rnorm(n))
e <- matrix(rnorm(3 * n), n) %*% chol(matrix(c(1, .6, -.3, .6, 2, .4, -.3, .4, .8), 3))
d$y1 <- 1 + 2 * d$x1 + e[, 1]
d$y2 <- d$x1 - d$x2 + e[, 2]
d$y3 <- 0.5 * d$x2 + e[, 3]
d <- round(d, 6)
d$y2[runif(n) < plogis(d$y1 - 2)] <- NA
d$y3[runif(n) < 0.3] <- NA
d$y1[runif(n) < 0.15 & !is.na(d$y2)] <- NA
write.csv(d, "fiml_data.csv", row.names = FALSE)

fit <- sem("y1 + y2 + y3 ~ x1 + x2", d, missing = "fiml", information = "observed",
           control = list(rel.tol = 1e-14), optim.force.converged = TRUE)
p <- parameterEstimates(fit)
mean <- p[p$op %in% c("~", "~1") & startsWith(p$lhs, "y"), ]
names <- paste0(mean$lhs, ":", ifelse(mean$op == "~1", "Intercept", mean$rhs))
jsonlite::write_json(list(
  llf = as.numeric(logLik(fit)),
  coef = as.list(setNames(mean$est, names)),
  se = as.list(setNames(mean$se, names)),
  cov = unclass(lavInspect(fit, "est")$psi[1:3, 1:3]),
  var_se = p$se[p$op == "~~" & p$lhs == "y1" & p$rhs == "y1"]
), "fiml.json", digits = 10, auto_unbox = TRUE, pretty = TRUE)
