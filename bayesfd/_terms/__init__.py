"""The terms of a formula, one a file."""
