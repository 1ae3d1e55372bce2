"""Derivatives of the solution, and the inverse Hessian."""
