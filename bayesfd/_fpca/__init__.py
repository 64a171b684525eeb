"""The model behind functional principal components."""
