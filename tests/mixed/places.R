# Writes places.json: data and values for test_places.py and test_smooths.py. Run it in this folder.
suppressMessages({library(mgcv); library(glmmTMB); library(lme4)})
set.seed(1)
n <- 300
d <- data.frame(x = round(runif(n), 3), g = rep(1:20, 15), f = rep(c("a", "b"), each = n / 2))
d$y <- round(sin(6 * d$x) + rnorm(20, 0, 0.6)[d$g] + rnorm(n, 0, 0.5), 3)
d$hit <- rbinom(n, 1, plogis(2 * sin(6 * d$x)))
d$spread <- round(d$x + rnorm(n, 0, exp(sin(6 * d$x) - 1)), 3)
d$split <- round(ifelse(d$f == "a", sin(6 * d$x), 1 + 3 * d$x^2) + rnorm(n, 0, 0.4), 3)
at <- data.frame(x = c(0.1, 0.3, 0.5, 0.7, 0.9), g = "1", f = "b")
curve <- function(fit, ...) predict(fit, at, se.fit = TRUE, ...)
frame <- transform(d, g = factor(g), f = factor(f))
hurdle <- glmmTMB(TICKS ~ cHEIGHT + (1 | LOCATION), grouseticks, truncated_poisson,
                  ziformula = ~ cHEIGHT + (1 | LOCATION))
mcycle <- gam(accel ~ s(times, bs = "ps", k = 20), data = MASS::mcycle, method = "REML")
jsonlite::write_json(list(
  frame = d,
  grouped = curve(gam(y ~ s(x) + s(g, bs = "re"), data = frame, method = "REML"), exclude = "s(g)"),
  binary = curve(gam(hit ~ s(x), binomial, frame, method = "REML")),
  by = curve(gam(split ~ f + s(x, by = f), data = frame, method = "REML")),
  sigma = lapply(curve(gam(list(spread ~ x, ~ s(x)), gaulss(b = 0), frame)), function(m) m[, 2]),
  hurdle = c(logLik(hurdle), fixef(hurdle)$cond, fixef(hurdle)$zi,
             exp(hurdle$fit$par[c("theta", "thetazi")])),
  mcycle = c(AIC(mcycle), summary(mcycle)$s.table[, "F"],
             predict(mcycle, data.frame(times = c(-5, 65))))
), "places.json", digits = 8, dataframe = "columns")
