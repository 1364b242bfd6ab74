"""Holds what every service shares: geometry, registration, messages, settings, transport and the store."""
