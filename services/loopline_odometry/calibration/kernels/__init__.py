"""The compiled loops of beam calibration."""
