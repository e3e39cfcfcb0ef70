"""The operator family A(z) and its right-hand sides. Knows nothing of meshes or memories."""
