"""The hot loop of assembling a map."""
