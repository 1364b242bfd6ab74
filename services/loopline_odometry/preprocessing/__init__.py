"""From a scan to the sweep that is tracked."""
