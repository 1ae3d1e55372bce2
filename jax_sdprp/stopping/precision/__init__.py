"""The precision check: whether the gradient that remains is rounding noise.

1. `noise.py` estimates the rounding noise in each component of the gradient.
2. `descent.py` looks for a way down that this noise hides.
3. `verdict.py` proposes an ending, or sets the search going again.
"""
