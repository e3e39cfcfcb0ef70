"""Solvers of A(z) x = b(z) at many nodes z. They know nothing of meshes or memories."""
