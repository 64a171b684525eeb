"""Functional additive mixed models: curves as responses."""
