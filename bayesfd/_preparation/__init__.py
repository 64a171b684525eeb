"""From raw curves to what a term integrates."""
