"""Localizes a robot in a map that it holds on its own disk; docs/localization.md describes how."""
