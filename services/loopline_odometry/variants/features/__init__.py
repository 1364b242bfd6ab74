"""The papers' features and residuals, as local maps."""
