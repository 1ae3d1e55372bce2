"""When a solve ends, and why. `rule.py` decides after each pass; `checks.py` runs the checks."""
