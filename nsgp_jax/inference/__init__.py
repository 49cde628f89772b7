"""Optax loops and BlackJAX samplers."""
