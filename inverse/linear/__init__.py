"""Linear algebra that knows nothing of light: operators, their spectra, and least squares."""
