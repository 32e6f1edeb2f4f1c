# Writes reference.json, the values from R that the tests compare with.
# Run from this folder: Rscript reference.R
suppressMessages({
  library(VGAM); library(nnet); library(survival); library(brglm2); library(sandwich)
  library(MASS); library(jsonlite)
})
tight <- glm.control(epsilon = 1e-14, maxit = 200)
summarise <- function(fit) {
  list(params = unname(coef(fit)), stderr = unname(sqrt(diag(vcov(fit)))),
       loglik = as.numeric(logLik(fit)))
}
loglog <- structure(list(
  linkfun = function(mu) -log(-log(mu)), linkinv = function(eta) exp(-exp(-eta)),
  mu.eta = function(eta) exp(-eta - exp(-eta)), valideta = function(eta) TRUE, name = "loglog"
), class = "link-glm")
links <- list(logit = "logit", probit = "probit", cloglog = "cloglog", loglog = loglog,
              cauchit = "cauchit")

set.seed(1)
n <- 120
d <- data.frame(x = round(rnorm(n), 2), z = round(runif(n, 0, 4), 2), w = sample(1:3, n, TRUE),
                o = round(rnorm(n, 0, 0.3), 2), g = rep(1:20, 6), m = sample(1:6, n, TRUE),
                f = sample(c("a", "b", "c"), n, TRUE))
p <- plogis(-0.8 + 0.9 * d$x + 0.3 * d$z)
d$y <- rbinom(n, 1, p)
d$s <- rbinom(n, d$m, p)
d$k <- sapply(1:n, function(i) sample(0:2, 1, prob = exp(c(0, d$x[i], 0.4 * d$z[i] - 1))))
d$eyes <- rbetabinom(n, 2, p, 0.4)
life <- round(rweibull(n, 1.7, exp(1 + 0.4 * d$x)), 3)
d$time <- pmin(life, 4)
d$event <- as.numeric(life < 4)
out <- list(data = d)

cornfield <- data.frame(pressure = c(111.5, 121.5, 131.5, 141.5, 151.5, 161.5, 176.5, 191.5),
                        disease = c(3, 17, 12, 16, 12, 8, 16, 8),
                        total = c(156, 252, 284, 271, 139, 85, 99, 43))
heart <- cbind(disease, total - disease) ~ pressure
out$cornfield <- lapply(links, function(l) summarise(glm(heart, binomial(l), cornfield, control = tight)))
out$weighted <- lapply(links[1:4], function(l) {
  summarise(glm(cbind(s, m - s) ~ x + z, binomial(l), d, weights = w, offset = o, control = tight))
})

fit <- multinom(k ~ x + z, d, reltol = 1e-16, maxit = 1000, trace = FALSE)
out$multinomial <- summarise(fit)
out$donner <- lapply(list(logit = "logitlink", probit = "probitlink", cloglog = "clogloglink"), function(l) {
  family <- do.call(betabinomial, list(lmu = l, lrho = "identitylink", irho = 0.3))
  fit <- vglm(cbind(eyes, 2 - eyes) ~ x + z, family, d, epsilon = 1e-13, maxit = 200)
  lapply(summarise(fit), function(v) if (length(v) > 1) v[c(1, 3, 4, 2)] else v)
})
weibull <- function(formula) {
  fit <- survreg(formula, d, control = survreg.control(rel.tolerance = 1e-13))
  errors <- unname(sqrt(diag(vcov(fit))))
  last <- length(errors)
  list(params = c(unname(coef(fit)), 1 / fit$scale),
       stderr = c(errors[-last], errors[last] / fit$scale), loglik = fit$loglik[2])
}
out$weibull <- weibull(Surv(time, event) ~ x + z)
out$weibull_alone <- weibull(Surv(time, event) ~ 1)

separated <- data.frame(x = 1:12, y = 1:12 > 6)
firth <- function(formula, link, data) {
  summarise(glm(formula, binomial(link), data, method = "brglmFit", type = "MPL_Jeffreys",
                epsilon = 1e-12, maxit = 2000))
}
out$firth <- lapply(links[1:3], function(l) firth(cbind(s, m - s) ~ x + z, l, d))
out$firth_separated <- firth(y ~ x, "logit", separated)

out$inference <- lapply(links[1:2], function(l) {
  fit <- glm(cbind(s, m - s) ~ x + z, binomial(l), d, control = tight)
  null <- update(fit, . ~ 1)
  list(profile = unname(suppressMessages(confint(fit))), hc0 = unname(vcovHC(fit, "HC0")),
       clustered = unname(vcovCL(fit, d$g, type = "HC0")),
       lr = deviance(null) - deviance(fit), score = anova(null, fit, test = "Rao")$Rao[2],
       deviance = deviance(fit), pearson = sum(residuals(fit, "pearson")^2),
       df = df.residual(fit), aic = AIC(fit), bic = BIC(fit),
       residuals = sapply(c("deviance", "pearson", "response"),
                          function(type) unname(residuals(fit, type))[1:5], simplify = FALSE))
})
fit <- glm(y ~ f * x + log(z + 1), binomial, d, control = tight)
new <- predict(fit, d[1:4, ], se.fit = TRUE)
out$formula <- c(summarise(fit), list(names = names(coef(fit)), link = unname(new$fit),
  link_stderr = unname(new$se.fit), interaction_lr = drop1(fit, test = "LRT")["f:x", "LRT"]))
writeLines(toJSON(out, digits = 12, auto_unbox = TRUE, dataframe = "columns"), "reference.json")
