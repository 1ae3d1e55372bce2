"""`scipy_method` and its parts."""
