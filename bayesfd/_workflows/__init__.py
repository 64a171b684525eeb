"""Work on whole models and fits."""
