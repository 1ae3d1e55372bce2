"""When a solve ends, and why. `ending.py` decides after each pass; `checks.py` runs the checks."""
