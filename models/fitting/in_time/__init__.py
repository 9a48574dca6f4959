"""Fits of exponentials to C(t) itself, which know no system."""
