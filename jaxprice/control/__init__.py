"""Control problems, their solutions and their solvers. Knows nothing of prices."""
