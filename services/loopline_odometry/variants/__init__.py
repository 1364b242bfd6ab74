"""The papers' own features and estimators, which presets choose."""
