"""The verbs of the classical solvers. They check the input, fit the baths and choose a backend."""
