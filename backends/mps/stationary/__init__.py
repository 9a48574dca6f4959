"""Steady states and spectra of an MPS, from linear solves."""
