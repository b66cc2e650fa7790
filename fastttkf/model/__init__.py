"""State-space models, their operators, and the readers of users' files."""
