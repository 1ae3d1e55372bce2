"""Other solvers, and how they are run and compared with ours."""
