"""Reading formulas and their options."""
