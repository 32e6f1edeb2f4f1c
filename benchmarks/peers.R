# Usage: Rscript peers.R TASK FOLDER. Prints the seconds of the loop, then its estimates.
arguments <- commandArgs(TRUE)
setwd(arguments[2])
ys <- as.matrix(read.table("y.txt"))
design <- as.matrix(read.table("design.txt"))
if (arguments[1] == "vglm") {
  suppressMessages(library(VGAM))
  total <- rowSums(design)
  null_constraints <- list("(Intercept)" = rbind(0, 1), total = rbind(1, 0))
  fit_one <- function(y) {
    full <- vglm(cbind(y, 2 - y) ~ design[, -1], betabinomial)
    # The null model has one coefficient, shared by all the columns, and rho.
    vglm(cbind(y, 2 - y) ~ total, betabinomial, constraints = null_constraints)
    vcov(full)
    c(coef(full)[-2], plogis(coef(full)[2]))
  }
} else if (arguments[1] == "glmer") {
  suppressMessages(library(lme4))
  treated <- design[, 1]
  group <- factor(design[, 2])
  fit_one <- function(y) {
    full <- suppressMessages(glmer(y ~ treated + (1 | group), family = binomial, nAGQ = design[1, 3]))
    null <- suppressMessages(glmer(y ~ (1 | group), family = binomial, nAGQ = design[1, 3]))
    c(fixef(full), getME(full, "theta"), 2 * (logLik(full) - logLik(null)))
  }
} else if (arguments[1] == "methods") {
  suppressMessages({library(MASS); library(sandwich)})
  arm <- design[, 2]
  fit_one <- function(y) {
    fit <- glm(y ~ arm, poisson)
    logs <- diff(tapply(log(y + 0.5), arm, mean))
    c(coef(fit)[c(2, 2)], coef(glm.nb(y ~ arm))[2], logs, sqrt(c(vcov(fit)[2, 2], sandwich(fit)[2, 2])))
  }
} else if (arguments[1] == "slopes") {
  suppressMessages(library(lme4))
  x <- design[, 1]
  group <- factor(design[, 2])
  fit_one <- function(y) logLik(suppressMessages(glmer(y ~ x + (x | group), family = poisson)))
} else if (arguments[1] %in% c("VerbAgg", "grouseticks", "InstEval")) {
  suppressMessages({library(lme4); library(glmmTMB)})
  fit_one <- function(y) logLik(switch(arguments[1],
    VerbAgg = glmmTMB(r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item), VerbAgg, binomial),
    grouseticks = glmmTMB(TICKS ~ YEAR + cHEIGHT + (1 | BROOD) + (1 | INDEX) + (1 | LOCATION), grouseticks, poisson),
    InstEval = lmer(y ~ service + (1 | s) + (1 | d) + (1 | dept), InstEval, REML = FALSE)
  ))
} else if (arguments[1] == "zeros") {
  suppressMessages({library(lme4); library(glmmTMB)})
  part <- ~ cHEIGHT + (1 | LOCATION)
  fit_one <- function(y) logLik(glmmTMB(update(part, TICKS ~ .), grouseticks, poisson, ziformula = part))
} else if (arguments[1] == "nlme") {
  library(nlme)
  fit_one <- function(y) {
    people <- Theoph
    people$conc <- y
    fit <- try(nlme(conc ~ SSfol(Dose, Time, lKe, lKa, lCl), people, fixed = lCl + lKa + lKe ~ 1,
                    random = pdDiag(lCl + lKa ~ 1), start = design[, 1]), silent = TRUE)
    if (inherits(fit, "try-error")) rep(NaN, 3) else fixef(fit)
  }
} else if (arguments[1] == "gam") {
  suppressMessages(library(mgcv))
  rows <- setNames(data.frame(design), c("a", "b", "c"))
  fit_one <- function(y) {
    fitted(gam(y ~ s(a, bs = "ps") + s(b, bs = "ps") + s(c, bs = "ps"), data = rows, method = "REML"))[1:100]
  }
} else if (arguments[1] == "reml") {
  suppressMessages(library(lme4))
  g <- factor(design[, 1])
  h <- factor(design[, 2])
  X <- design[, -(1:2)]
  fit_one <- function(y) logLik(lmer(y ~ X + (1 | g) + (1 | h)))
} else if (arguments[1] == "default_path") {
  suppressMessages(library(glmnet))
  folds <- seq_len(nrow(design)) %% 10 + 1
  fit_one <- function(y) min(cv.glmnet(design, y, family = "binomial", foldid = folds)$cvm) / 2
} else if (arguments[1] == "glmnet") {
  suppressMessages(library(glmnet))
  strengths <- scan("strengths.txt", quiet = TRUE)
  folds <- seq_len(nrow(design)) %% 10 + 1
  fit_one <- function(y) cv.glmnet(design, y, family = "binomial", lambda = strengths, foldid = folds,
                                   thresh = 1e-14)$glmnet.fit$beta[, length(strengths)]
} else {
  family <- binomial()
  fit_one <- function(y) glm.fit(design[, 1:2], cbind(y, design[, 3] - y), family = family)$coefficients
}
# The first call loads code. Beside InstEval's one long fit that is nothing.
if (arguments[1] != "InstEval") invisible(fit_one(ys[1, ]))
seconds <- system.time(params <- t(apply(ys, 1, fit_one)))[["elapsed"]]
cat(format(c(seconds, t(params)), digits = 15))
