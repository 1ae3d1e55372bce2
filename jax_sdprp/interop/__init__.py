"""The solver behind other libraries' interfaces. `scipy.py` and `optax.py` are the entry points."""
