# Rscript survival.R lung FILE writes the lung data to FILE, and prints coxph's results.
# Rscript survival.R ovarian FILE prints mgcv's.
args <- commandArgs(TRUE)
if (args[1] == "lung") {
  library(survival)
  data <- na.omit(with(lung, data.frame(time, died = status - 1, age, sex, ecog = ph.ecog)))
  write.csv(data, args[2], row.names = FALSE)
  fit <- coxph(Surv(time, died) ~ age + sex + ecog, data)
  times <- c(100, 200, 400, 600)
  curve <- summary(survfit(fit, data.frame(age = 60, sex = 1, ecog = 1)), times = times)
  result <- data.frame(
    name = c(names(coef(fit)), sprintf("S(%g)", times)),
    theirs = c(coef(fit), curve$surv), se = c(sqrt(diag(vcov(fit))), curve$std.err),
    zph = c(cox.zph(fit, "rank")$table[1:3, "p"], rep(NA, 4))
  )
} else {
  suppressMessages(library(mgcv))
  data <- read.csv(args[2])
  columns <- grep("^g_", names(data))
  t <- as.numeric(sub("g_", "", names(data)[columns]))
  weights <- (c(0, diff(t)) + c(diff(t), 0)) / 2
  data$T <- matrix(t, nrow(data), length(t), byrow = TRUE)
  data$LX <- sweep(as.matrix(data[columns]), 2, weights, "*")
  fit <- gam(time ~ age + s(T, by = LX, bs = "ps", k = 20), cox.ph(), data, weights = event)
  beta <- PredictMat(fit$smooth[[1]], data.frame(T = t, LX = 1)) %*% coef(fit)[-1]
  result <- data.frame(t, beta, age = coef(fit)[[1]])
}
write.csv(result, row.names = FALSE)
