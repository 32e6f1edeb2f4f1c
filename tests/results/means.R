# Writes means.json: emmeans, and R's quasi-likelihood summaries. Run it from this folder.
suppressMessages({library(lmerTest); library(emmeans)})
set.seed(3)
n <- 90
d <- data.frame(f = sample(letters[1:4], n, TRUE, 1:4), h = sample(c("u", "v"), n, TRUE, 1:2),
                x = round(runif(n), 2), g = sample(12, n, TRUE))
eta <- with(d, 1 + x + 0.4 * (f == "b") + 0.3 * (h == "v") + rnorm(12, 0, 0.3)[g])
d$y <- round(eta + 1 + rnorm(n, 0, 0.4), 2)
d$count <- rnbinom(n, mu = exp(eta), size = 4)
both <- function(fit, kind = "pairwise", adjust = "tukey", by = NULL) {
  grid <- emmeans(fit, "f", by = by, lmer.df = "satterthwaite")
  means <- summary(grid, type = "response")
  pairs <- summary(contrast(grid, kind), infer = TRUE, adjust = adjust)
  k <- 2 + !is.null(by)
  list(means = unname(as.matrix(means[, k + c(0, 1, 3, 4)])), pairs = unname(as.matrix(pairs[, k + c(0, 1, 3, 4, 6)])))
}
quasi <- function(fit, small) list(table = unname(coef(summary(fit))), p = anova(small, fit, test = "F")[2, "Pr(>F)"],
                                   anova = unname(car::Anova(fit, test.statistic = "F")[1:2, "Pr(>F)"]))
tight <- list(epsilon = 1e-14)
jsonlite::write_json(list(
  data = as.list(d),
  lm = both(lm(y ~ f * h + x, d), by = "h"),
  glm = both(glm(count ~ f + h + x, poisson, d, control = tight), "trt.vs.ctrl", "mvt"),
  nb = both(MASS::glm.nb(count ~ f + h + x, d), adjust = "holm"),
  lmer = both(lmer(y ~ f + h + x + (1 | g), d)),
  poisson = quasi(glm(count ~ f + x, quasipoisson, d, control = tight), glm(count ~ x, quasipoisson, d)),
  gamma = quasi(glm(y ~ f + x, Gamma("log"), d, control = tight), glm(y ~ x, Gamma("log"), d))
), "means.json", digits = 10, auto_unbox = TRUE)
