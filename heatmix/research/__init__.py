"""The researcher's tools: series solutions, studies and spectra."""
