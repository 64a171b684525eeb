"""A response whose levels have no order, in any regression method: a multinomial logit."""
