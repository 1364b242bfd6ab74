"""Trains LPD-Net."""
