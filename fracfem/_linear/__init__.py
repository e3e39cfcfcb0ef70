"""Solvers for one sparse matrix. They know nothing of contours."""
