"""Hostile sample sets with exactly known constants, to hold every bound against the true error.

The truth is worked out in NumPy's extended precision, and its own rounding is declared as noise.
Only released names are used for gradients, so that the campaign can run against an older commit.
"""
