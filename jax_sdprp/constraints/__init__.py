"""Equality and inequality constraints, by an augmented Lagrangian over the bounded solver."""
