"""Plain descriptions of a model: formula, terms, families and priors."""
