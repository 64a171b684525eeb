"""Modes and draws for any likelihood with a Gaussian prior on its coefficients."""
