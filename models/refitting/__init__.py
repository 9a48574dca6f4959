"""Fitting the baths of an equation anew, at the frequencies where its system listens."""
