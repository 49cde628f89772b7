"""The nsgp command."""
