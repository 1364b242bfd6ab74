"""What a sweep is registered against, and the residuals that result."""
