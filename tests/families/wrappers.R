# Writes wrappers.json: fits by survival, pscl, VGAM, glmmTMB and glmnet. Run it from this folder.
suppressMessages({library(survival); library(pscl); library(VGAM); library(glmmTMB); library(glmnet)})
set.seed(2)
n <- 120
d <- data.frame(x = round(rnorm(n), 2), z = round(rnorm(n), 2), n = sample(4:12, n, TRUE))
time <- rweibull(n, 1.5, exp(1.5 + 0.5 * d$x))
d$low <- ifelse(time > 9, 9, ifelse(d$z > 0.5, round(time, 2) + 0.01, floor(time)))
d$high <- ifelse(time > 9, NA, ifelse(d$z > 0.5, d$low, floor(time) + 1))
d$count <- rnbinom(n, mu = exp(0.7 + 0.5 * d$x), size = 2)
d$share <- round(rbeta(n, 6 * plogis(d$x / 2), 6 * plogis(-d$x / 2)), 4)
d$wins <- rbinom(n, d$n, d$share)
ends <- with(d, Surv(ifelse(low == 0, NA, low), high, type = "interval2"))
both <- function(fit, b = coef(fit)) c(logLik(fit), unname(b))
aft <- function(dist) both(survreg(ends ~ x, d, dist = dist))
tmb <- function(fit) both(fit, fixef(fit)$cond)
X <- matrix(round(rnorm(30 * 40), 1), 30) * rep(1:40, each = 30)
net <- function(y, family, alpha, k = 40) unname(as.matrix(coef(glmnet(
  X[, 1:k], y, family, alpha = alpha, lambda = c(0.1, 0.03), thresh = 1e-22, maxit = 1e7)))[, 2])
y <- as.numeric(d$wins[1:30] > d$n[1:30] / 2)
cv <- cv.glmnet(X[, 1:8], y, family = "binomial", lambda = c(0.2, 0.1, 0.03), foldid = 1:30 %% 3 + 1, thresh = 1e-20)
jsonlite::write_json(list(
  data = as.list(d), X = X, y = y,
  weibull = aft("weibull"), lognormal = aft("lognormal"), loglogistic = aft("loglogistic"),
  hurdle = both(hurdle(count ~ x | z, d, dist = "negbin", reltol = 1e-14))[1:3],
  positive = both(vglm(count ~ x, pospoisson, d[d$count > 0, ])),
  beta = tmb(glmmTMB(share ~ x, d, beta_family)),
  betabinomial = tmb(glmmTMB(cbind(wins, n - wins) ~ x, d, glmmTMB::betabinomial)),
  logit = net(y, "binomial", 1), net = net(y, "binomial", 0.5), poisson = net(d$count[1:30], "poisson", 1, 8),
  cv = list(loss = cv$cvm, stderr = cv$cvsd)
), "wrappers.json", digits = 10, na = "null")
