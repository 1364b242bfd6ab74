"""The papers' estimators, beside the default filter in iekf.py."""
