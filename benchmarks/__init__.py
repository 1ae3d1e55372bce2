"""Benchmarks of jax-sdprp beside its peers. `docs/benchmarks.md` lists the commands."""
