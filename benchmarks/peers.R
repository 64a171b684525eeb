# One task for mgcv or brms: Rscript peers.R PACKAGE FILE FAMILY KX KT TRAINING_ROWS
# FILE has y and then the curves; KX = 0 is the linear term. Prints the figures as name=value.
args <- commandArgs(TRUE)
table <- as.matrix(read.csv(args[2]))
k <- as.integer(args[4:5])
n <- as.integer(args[6])
m <- ncol(table) - 1
as_data <- function(rows) {
  data <- data.frame(y = table[rows, 1])
  data$X <- table[rows, -1]
  data$T <- matrix(seq(0, 1, length.out = m), length(rows), m, byrow = TRUE)
  data$L <- matrix(c(0.5, rep(1, m - 2), 0.5) / (m - 1), length(rows), m, byrow = TRUE)
  data$LX <- data$L * data$X
  data
}
train <- as_data(1:n)
test <- if (n < nrow(table)) as_data((n + 1):nrow(table)) else train
tensor <- if (args[1] == "mgcv") "te" else "t2"
formula <- as.formula(if (k[1] == 0) sprintf("y ~ s(T, by = LX, bs = 'ps', k = %d)", k[2]) else
  sprintf("y ~ %s(X, T, by = L, bs = 'ps', k = c(%d, %d))", tensor, k[1], k[2]))
say <- function(...) cat(paste0(names(c(...)), "=", c(...)), "\n")

if (args[1] == "mgcv") {
  suppressMessages(library(mgcv))
  family <- if (args[3] == "bernoulli") binomial() else gaussian()
  seconds <- c()
  for (i in 1:11) {
    start <- Sys.time()
    fit <- gam(formula, family, train, method = "REML")
    seconds <- c(seconds, as.numeric(Sys.time() - start, units = "secs"))
  }
  say(seconds = median(seconds), rmse = sqrt(mean((predict(fit, test, type = "response") - test$y)^2)))
} else {
  suppressMessages(library(brms))
  rstan::rstan_options(boost_lib = "/usr/include")
  family <- if (args[3] == "bernoulli") bernoulli() else gaussian()
  fit <- brm(formula, train, family, chains = 4, iter = 2000, cores = parallel::detectCores(), seed = 1, refresh = 0)
  table <- posterior::summarise_draws(posterior::as_draws_array(fit), "rhat", "ess_bulk")
  table <- table[!table$variable %in% c("lp__", "lprior"), ]
  say(cpu = sum(rstan::get_elapsed_time(fit$fit)), ess = min(table$ess_bulk), r_hat = max(table$rhat))
}
