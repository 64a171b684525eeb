"""Prior distributions, and the Gaussian prior of a model's coefficients."""
