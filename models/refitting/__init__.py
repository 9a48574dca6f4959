"""Fitting the baths of an equation anew, weighted by the filter function of its system."""
