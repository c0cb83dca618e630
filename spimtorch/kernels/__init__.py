"""The inner loops of sampling and search, and the state that they move."""
