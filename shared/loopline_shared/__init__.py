"""What every service shares: geometry, messages, settings, transport, the store and registration."""
