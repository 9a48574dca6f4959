"""Linear solves for steady states and spectra."""
