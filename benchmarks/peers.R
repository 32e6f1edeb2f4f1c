# Usage: Rscript peers.R vglm|glmer|glm.fit FOLDER. Prints the seconds of the loop, then its estimates.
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
} else {
  family <- binomial()
  fit_one <- function(y) glm.fit(design[, 1:2], cbind(y, design[, 3] - y), family = family)$coefficients
}
seconds <- system.time(params <- t(apply(ys, 1, fit_one)))[["elapsed"]]
cat(format(c(seconds, t(params)), digits = 15))
