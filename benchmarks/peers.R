# Usage: Rscript peers.R vglm|glm.fit FOLDER. Prints the seconds that the loop took.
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
} else {
  family <- binomial()
  fit_one <- function(y) glm.fit(design[, 1:2], cbind(y, design[, 3] - y), family = family)$coefficients
}
seconds <- system.time(params <- t(apply(ys, 1, fit_one)))[["elapsed"]]
write.table(params, "params.txt", row.names = FALSE, col.names = FALSE)
cat(seconds)
