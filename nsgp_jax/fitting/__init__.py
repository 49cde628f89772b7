"""`ns.fit`, and the default model."""
