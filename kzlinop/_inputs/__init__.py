"""Reading and checking what a caller passes: arrays, sparse matrices and `LinearOperator`s."""
