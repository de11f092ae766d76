"""The iterations: each yields stages until one has converged."""
