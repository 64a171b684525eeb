# mgcv's 95% bands, with smoothing uncertainty, for each data set in a file of doubles:
# Rscript mgcv_bands.R FILE FAMILY ROWS DATA_SETS. A row is y and then 60 points.
suppressMessages(library(mgcv))
args <- commandArgs(TRUE)
n <- as.integer(args[3])
count <- as.integer(args[4])
all <- matrix(readBin(args[1], "double", count * n * 61), ncol = 61, byrow = TRUE)
t <- seq(0, 1, length.out = 60)
family <- if (args[2] == "bernoulli") binomial() else gaussian()
for (r in seq_len(count)) {
  rows <- all[(r - 1) * n + 1:n, ]
  data <- list(y = rows[, 1], T = matrix(t, n, 60, byrow = TRUE),
               LX = sweep(rows[, -1], 2, c(0.5, rep(1, 58), 0.5) / 59, "*"))
  for (kind in c("ps", "ad")) {
    fit <- suppressWarnings(gam(y ~ s(T, by = LX, bs = kind, k = 40), family, data, method = "REML"))
    basis <- PredictMat(fit$smooth[[1]], data.frame(T = t, LX = 1))
    centre <- basis %*% coef(fit)[-1]
    half <- 1.96 * sqrt(pmax(rowSums((basis %*% vcov(fit, unconditional = TRUE)[-1, -1]) * basis), 0))
    cat(kind, r, centre - half, centre + half, "\n")
  }
}
