"""From a fit to predictive distributions and simulations."""
