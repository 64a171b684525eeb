"""Curves and tables as users give them, and what is learnt from the curves alone."""
