"""The error of the mesh: estimating it, warning of it, and refining to a tolerance."""
