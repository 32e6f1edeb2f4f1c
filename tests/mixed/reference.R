# Writes reference.json: fits by lme4, lmerTest, glmmTMB and ordinal. Run it from this folder.
suppressMessages({library(lmerTest); library(glmmTMB); library(ordinal)})
set.seed(1)
n <- 240
d <- data.frame(g = sample(20, n, TRUE), h = sample(6, n, TRUE), x = round(rnorm(n), 2),
                z = round(rnorm(n), 2), f = sample(c("a", "b", "c"), n, TRUE))
eta <- with(d, 0.5 + 0.4 * x + rnorm(20, 0, 0.7)[g] + rnorm(20, 0, 0.5)[g] * x + rnorm(6, 0, 0.6)[h])
d$y <- round(eta + rnorm(20, 0, 0.4)[d$g] * d$z + rnorm(n, 0, 0.6), 2)
d$count <- rnbinom(n, mu = exp(eta), size = 5)
d$grade <- findInterval(2 * eta + rlogis(n), c(0, 2))
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
reml <- lmer(y ~ x * f + (x | g) + (1 | h), d, control = tight)
jsonlite::write_json(list(
  data = as.list(d),
  reml = list(loglik = c(logLik(reml)), table = unname(coef(summary(reml))),
              anova = unname(as.matrix(anova(reml, type = 2)[, 3:6])),
              effects = ranef(reml)$g$x, sds = as.data.frame(ranef(reml))$condsd[21:40]),
  three = c(logLik(lmer(y ~ x + (x + z | g), d, REML = FALSE, control = tight))),
  nested = c(logLik(glmmTMB(count ~ x + (1 | h / g), d, poisson))),
  split = c(logLik(glmmTMB(count ~ x + (x || g), d, nbinom2))),
  ordinal = c(logLik(clmm(factor(grade) ~ x + (1 | g) + (1 | h), data = d)))
), "reference.json", digits = 10, auto_unbox = TRUE)
