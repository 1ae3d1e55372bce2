"""Benchmarks of jax-sdprp beside its peers. `python -m benchmarks` lists them."""
