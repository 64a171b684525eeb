# Rscript survival.R DESIGN FILE writes a design's data to FILE, and prints survival's results.
# Rscript survival.R ovarian FILE prints mgcv's.
args <- commandArgs(TRUE)
if (args[1] != "ovarian") {
  library(survival)
  data <- na.omit(with(lung, data.frame(time, died = status - 1, age, sex, ecog = ph.ecog)))
  data$start <- 0
  data$w <- if (args[1] == "weights") 1 + seq_len(nrow(data)) %% 3 else 1
  formula <- Surv(start, time, died) ~ age + sex + ecog
  if (args[1] == "age") {
    data <- transform(data, start = age, time = age + time / 365.25)
    formula <- Surv(start, time, died) ~ sex + ecog
  } else if (args[1] == "split") {
    data <- survSplit(Surv(start, time, died) ~ ., data, cut = c(90, 180, 365))
  } else if (args[1] == "offset") {
    data$known <- 0.5 * data$ecog + 2
    formula <- Surv(start, time, died) ~ age + sex + offset(known)
  } else if (args[1] == "strata") {
    formula <- Surv(start, time, died) ~ age + sex + ecog + strata(sex)
  } else if (args[1] == "transplant") {
    data <- with(heart, data.frame(start, time = stop, died = event, age, surgery, w = 1))
    data$transplant <- as.numeric(heart$transplant) - 1
    formula <- Surv(start, time, died) ~ age + surgery + transplant
  }
  if (args[1] == "visits") {
    # Deaths are noticed every 120 days, and dropouts at once. coxph takes no intervals.
    data$side <- ifelse(data$died == 1, "interval", "right")
    data$upper <- ifelse(data$died == 1, ceiling(data$time / 120) * 120, NA)
    data$time <- ifelse(data$died == 1, data$upper - 120, data$time)
    seen <- with(data, Surv(ifelse(time > 0, time, NA), upper, type = "interval2"))
    fit <- survreg(seen ~ age + sex + ecog, data)
    times <- c(120, 240, 480)
    location <- predict(fit, data[1, ], type = "lp", se.fit = TRUE)
    z <- (log(times) - location$fit) / fit$scale
    middle <- predict(fit, data[1, ], type = "quantile", p = 0.5, se.fit = TRUE)
    result <- data.frame(
      name = c(names(coef(fit))[-1], sprintf("S(%g)", times), "median"),
      theirs = c(-coef(fit)[-1] / fit$scale, exp(-exp(z)), middle$fit),
      se = c(sqrt(diag(vcov(fit)))[2:4], exp(z - exp(z)) * location$se.fit, 0) / fit$scale
    )
    result$se[7] <- middle$se.fit
  } else {
    fit <- coxph(formula, data, weights = w, robust = FALSE)
    kept <- !is.na(coef(fit))
    times <- signif(quantile(data$time[data$died == 1], c(0.25, 0.5, 0.75)), 3)
    first <- if (args[1] == "age") 55 else 0  # by when enough are at risk
    if (first > 0) times <- first + c(0.5, 1, 2)
    curve <- survfit(fit, data[1, ], start.time = first)
    at <- summary(curve, times = times)
    middle <- quantile(curve, 0.5)
    agreement <- concordance(fit)
    result <- data.frame(
      name = c(names(coef(fit))[kept], sprintf("S(%g)", times), "median", "concordance"),
      theirs = c(coef(fit)[kept], at$surv, middle$quantile, agreement$concordance),
      se = c(
        sqrt(diag(vcov(fit)))[kept], at$std.err, (middle$upper - middle$lower) / 3.92,
        sqrt(agreement$var)
      )
    )
    drift <- cox.zph(fit, if (first > 0) "rank" else "km")$table  # "km" fails once survival is 0
    result$zph <- drift[match(result$name, rownames(drift)), "p"]
  }
  write.csv(data, args[2], row.names = FALSE)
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
