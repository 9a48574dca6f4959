"""Checkpoints of `solve`: what tells one job from another, and the log of its search."""
