# Writes gls_data.csv and gls.json. Run in this folder: Rscript gls.R
# Each output is regressed on the predictors and the earlier outputs, with varExp variances.
library(nlme)
set.seed(20)
n <- 300
d <- data.frame(x1 = rnorm(n), x2 = runif(n, -1, 2))
r1 <- exp(0.4 * d$x1) * rnorm(n)
r2 <- 0.6 * r1 + exp(-0.3 * d$x2) * (rexp(n) - 1)
r3 <- -0.3 * r1 + 0.8 * r2 + exp(0.2 * d$x1 + 0.2 * d$x2) * rnorm(n)
d <- round(transform(d, y1 = 1 + x1 + r1, y2 = x2 - x1 + r2, y3 = 2 + r3), 5)
write.csv(d, "gls_data.csv", row.names = FALSE)

control <- glsControl(tolerance = 1e-12, msTol = 1e-14, maxIter = 500, msMaxIter = 500)
equation <- function(formula) {
  fit <- gls(formula, d, method = "ML", control = control,
             weights = varComb(varExp(form = ~x1), varExp(form = ~x2)))
  list(coef = as.list(coef(fit)), sigma = fit$sigma, loglik = as.numeric(logLik(fit)),
       exponent = unname(coef(fit$modelStruct$varStruct)))
}
fits <- list(y1 = equation(y1 ~ x1 + x2), y2 = equation(y2 ~ x1 + x2 + y1),
             y3 = equation(y3 ~ x1 + x2 + y1 + y2))
jsonlite::write_json(fits, "gls.json", auto_unbox = TRUE, digits = 12, pretty = TRUE)
