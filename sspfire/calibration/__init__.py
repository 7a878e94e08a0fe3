"""Noise that is calibrated on a fine run, scores of a forecast, spectra, and multilevel estimates."""
