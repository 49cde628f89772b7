"""Variational inference, for models with many effects."""
