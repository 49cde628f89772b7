"""The variance field at fixed parameters."""
