"""Settings, their layers, and the presets."""
