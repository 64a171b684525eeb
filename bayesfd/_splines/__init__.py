"""Bases, penalties and quadrature on an interval."""
