# Writes lasso.json: glmnet's values for test_lasso.py. Run it in this folder.
library(glmnet)
tight <- function(...) as.matrix(do.call(cbind, c(coef(glmnet(..., thresh = 1e-20, maxit = 1e7)))))
x <- as.matrix(MASS::cement[1:4]); y <- MASS::cement$y
strengths <- c(12, 6, 3, 1, 0.3)
cv <- cv.glmnet(x, y, lambda = strengths, foldid = 0:12 %% 3 + 1, grouped = TRUE, thresh = 1e-20)
flowers <- as.matrix(iris[1:4])
classes <- function(mix) {
  fit <- glmnet(flowers, iris$Species, "multinomial", alpha = mix, lambda = c(0.3, 0.1, 0.05), thresh = 1e-20, maxit = 1e7)
  unname(predict(fit, flowers[c(1, 60, 120), ], type = "response")[, , 3])
}
jsonlite::write_json(list(
  cement = drop(tight(x, y, lambda = 3)), logs = drop(tight(x, log(y), lambda = 0.03)),
  cv = list(loss = cv$cvm, stderr = cv$cvsd), iris = classes(1), net = classes(0.5)
), "lasso.json", digits = 10)
