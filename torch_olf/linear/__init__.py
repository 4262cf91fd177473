"""The Jacobian of S as one operator, dense or matrix-free, and the solves with it."""
