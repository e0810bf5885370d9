"""Slopes along lines through x: at a given step, or at one found from the function itself."""
