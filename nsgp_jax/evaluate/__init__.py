"""Scores, cross-validation, model comparison and network design."""
