"""The ways to turn an equation into the gates of a time step."""
