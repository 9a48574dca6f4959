"""Baths that couple through several operators, with a matrix of correlation functions."""
