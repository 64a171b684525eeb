# Test RMSE of mgcv's surface for each data set in a file of doubles: 100 rows of y and 200 points.
suppressMessages(library(mgcv))
args <- commandArgs(TRUE)
count <- as.integer(args[2])
all <- matrix(readBin(args[1], "double", count * 100 * 201), ncol = 201, byrow = TRUE)
weights <- c(0.5, rep(1, 198), 0.5) / 199
as_data <- function(rows) list(
  y = rows[, 1], X = rows[, -1],
  T = matrix(seq(0, 1, length.out = 200), nrow(rows), 200, byrow = TRUE),
  L = matrix(weights, nrow(rows), 200, byrow = TRUE))
for (r in seq_len(count)) {
  rows <- all[(r - 1) * 100 + 1:100, ]
  fit <- gam(y ~ te(X, T, by = L, bs = "ps", k = c(6, 7)), data = as_data(rows[1:67, ]), method = "REML")
  test <- as_data(rows[68:100, ])
  cat(sqrt(mean((predict(fit, test) - test$y)^2)), "\n")
}
