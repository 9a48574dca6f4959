"""Correlation functions as sums of exponentials."""
