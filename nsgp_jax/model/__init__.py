"""The parts of the model, their priors, and the data."""
