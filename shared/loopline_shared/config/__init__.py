"""Defines the settings, their layers and the presets."""
