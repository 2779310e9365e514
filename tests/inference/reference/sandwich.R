# Writes panel.csv and sandwich.json: the errors of sandwich, and the tests of lmtest and car, on an
# unbalanced panel. Run it in this folder.
library(sandwich)
set.seed(2)
d <- expand.grid(year = 1:12, firm = 1:15)
n <- nrow(d)
d$x1 <- rnorm(n) + rnorm(15)[d$firm]
d$x2 <- rnorm(n) + rnorm(12)[d$year]
d$g <- sample(c("a", "b", "c"), n, TRUE)
d$w <- runif(n, 0.5, 4)
e <- rnorm(n) * exp(0.3 * d$x1) + rnorm(15)[d$firm] + 0.5 * rnorm(12)[d$year]
d$y1 <- 1 + d$x1 + e
d$y2 <- 0.2 * d$x2 + 0.3 * (d$g == "b") + 0.5 * e + rnorm(n)
d <- d[d$year <= 12 - d$firm %% 3, ]
numbers <- c("x1", "x2", "w", "y1", "y2")
d[numbers] <- round(d[numbers], 6)
write.csv(d, "panel.csv", row.names = FALSE)

se <- function(v) unname(sqrt(diag(v)))
one <- lm(y2 ~ x1 + x2, d)
both <- lm(cbind(y1, y2) ~ x1 + x2, d)
weighted <- lm(y2 ~ x1 + x2, d, weights = w)
manova <- car::Anova(lm(cbind(y1, y2) ~ x1 + x2 + g, d), test.statistic = "Hotelling-Lawley")
terms <- sapply(names(manova$SSP), function(term) {
  roots <- Re(eigen(solve(manova$SSPE, manova$SSP[[term]]))$values)
  stats:::HL(roots, manova$df[[term]], manova$error.df)[2:4]
}, simplify = FALSE)
few <- lm(cbind(y1, y2, w) ~ x1 + x2 + g, d[1:14, ])
wilks <- function(rows, rhs = NULL, P = NULL) {
  test <- car::linearHypothesis(few, diag(5)[rows, , drop = FALSE], rhs = rhs, P = P)
  roots <- Re(eigen(solve(test$SSPE, test$SSPH))$values)
  stats:::Wilks(roots, test$df, test$df.residual)[2:4]
}
jsonlite::write_json(list(
  errors = c(
    sapply(c("HC0", "HC1", "HC2", "HC3"), function(t) se(vcovHC(one, t)), simplify = FALSE),
    list(
      cluster = se(vcovCL(one, ~firm)),
      two_way = se(vcovCL(one, ~ firm + year)),
      HAC = se(NeweyWest(one, lag = 3, prewhite = FALSE)),
      panel_HAC = se(vcovPL(one, ~firm, order.by = ~year, lag = 2, aggregate = FALSE, adjust = FALSE))
    )
  ),
  across = unname(sandwich(both)),
  weighted = list(coef = unname(coef(weighted)), se = se(vcovHC(weighted, "HC0"))),
  koenker = unname(lmtest::bptest(lm(y1 ~ x1 + x2, d))$statistic),
  hotelling = terms,
  wilks = list(
    intercepts = wilks(1),
    factor = wilks(4:5),
    differences = wilks(2:4, matrix(c(1, 0, 0, 0, 0, 0), 3), cbind(c(1, -1, 0), c(0, 1, -1)))
  )
), "sandwich.json", digits = 12, auto_unbox = TRUE, pretty = TRUE)
