"""Grids of simulated replicates."""
