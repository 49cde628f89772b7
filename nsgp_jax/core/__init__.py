"""What every layer shares: the data, the parameters, and the registry of parts."""
