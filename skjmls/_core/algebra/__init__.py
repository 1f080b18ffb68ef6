"""Small matrices, semidefinite matrices and weights held as logarithms."""
