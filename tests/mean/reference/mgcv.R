# Writes curves.csv and mgcv.json: a smooth mean and scale by gaulss, and a cyclic smooth beside
# one for each level of a category. Run it in this folder.
library(mgcv)
set.seed(1)
n <- 400
d <- round(data.frame(x = runif(n), z = runif(n), hour = runif(n, 0, 24)), 4)
d$g <- factor(sample(c("a", "b"), n, TRUE))
d$y <- round(sin(6 * d$x) + exp(0.8 * cos(5 * d$z)) * rnorm(n) / 2, 4)
d$v <- round(cos(pi * d$hour / 12) + ifelse(d$g == "a", sin(6 * d$x), d$x) + rnorm(n) / 2, 4)

both <- gam(list(y ~ s(x, bs = "cr"), ~ s(z, bs = "cr")), family = gaulss(b = 0), data = d)
fit <- predict(both, se.fit = TRUE)
d$mean <- round(fit$fit[, 1], 4)
d$se <- round(fit$se.fit[, 1], 4)
d$logvar <- round(2 * fit$fit[, 2], 4)
other <- gam(v ~ s(hour, bs = "cc", k = 11) + g + s(x, by = g, bs = "cr"), data = d,
             knots = list(hour = c(0, 24)), method = "REML")
d$mean_v <- round(fitted(other), 4)
write.csv(d, "curves.csv", row.names = FALSE)
jsonlite::write_json(list(both = unname(summary(both)$edf), other = unname(summary(other)$edf)),
                     "mgcv.json", digits = 4, pretty = TRUE)
