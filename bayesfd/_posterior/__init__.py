"""What is computed from draws, for any method."""
