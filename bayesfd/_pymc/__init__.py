"""Writing models in PyMC. It is imported on first use, for that takes seconds."""
