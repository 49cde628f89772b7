"""The parts of a model. Importing this package registers them all."""
