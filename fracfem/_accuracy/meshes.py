"""The sequence of meshes on the way to a tolerance. Rank 0 holds and refines the whole mesh."""

from fracfem._accuracy.estimate import Assessment
from fracfem._accuracy.indicators import Indicators
from fracfem._driver import meshing
from fracfem._geometry import adapt, arcs, reference
from fracfem._geometry.cells import Cells
from fracfem._geometry.msh_read import read_msh
from fracfem._geometry.shapes import Box, MeshFile, Outline
from fracfem._geometry.tagged import TaggedMesh
from fracfem._parallel import Comm, on_root
from fracfem._problem import Problem
from fracfem._space.grid import Grid, adopt, distribute


class AdaptiveMesh:
    """Its first mesh suits the `degree`, and its arcs one that is higher by `gap`."""

    def __init__(
        self, problem: Problem, comm: Comm, tolerance: float, degree: int, gap: int
    ) -> None:
        self._domain, self._comm, self._order = problem.domain, comm, degree + gap
        self._graded_at_materials = False
        if isinstance(problem.domain, TaggedMesh):
            self.grid = adopt(problem.domain)
            # Data tied to the mesh, and cells that are not simplices, leave only the degree.
            simplices = self.grid.kind in reference.SIMPLEX.values()
            self.refinable = simplices and not problem._equation.on_mesh
            self._whole = self.grid.whole() if self.refinable else None
        else:
            self._whole = on_root(comm, lambda: _first_mesh(problem, tolerance, degree))
            self.grid, self.refinable = self._distributed(), True

    def refine(
        self, assessment: Assessment, marks: Indicators, target: float, most: float, growth: float
    ) -> bool:
        """Aim at estimates of `target`, with up to about `most` cells.

        Give False, and keep the mesh, if that would multiply the cells by more than `growth`.
        """
        l2, outputs = self.grid.gathered(marks.l2), self.grid.gathered(marks.outputs)
        safety, degree = assessment.safety, assessment.degree
        error = (assessment.l2[marks.in_reach].max() - assessment.unseen) / safety
        places, exponents = assessment.cells.pinch_points
        at_materials = (
            len(places) > 0 and self.grid.dimension == 2 and not self._graded_at_materials
        )
        self._graded_at_materials |= at_materials

        def finer() -> Cells:
            mesh = self._whole
            assert mesh is not None and l2 is not None and outputs is not None
            if at_materials:  # their pollution would mislead the indicators everywhere else
                return adapt.graded_at(mesh, places, exponents, degree, target, most)
            errors = adapt.Errors(l2, error, target / safety, outputs)
            return adapt.refined(mesh, self._domain, errors, degree, most)

        mesh = on_root(self._comm, finer)
        count = self._comm.bcast(mesh and len(mesh.vertices))
        if count > growth * self.grid.total_count and not at_materials:
            return False
        self._whole = mesh
        self.grid = self._distributed()
        return True

    def _distributed(self) -> Grid:
        def curved() -> Cells:
            assert self._whole is not None
            return arcs.curve(self._whole, self._domain, self._order)

        return distribute(self._comm, curved)


def _first_mesh(problem: Problem, tolerance: float, degree: int) -> Cells:
    domain = problem.domain
    if isinstance(domain, MeshFile):
        return read_msh(domain.path, simplices=True)
    if isinstance(domain, Box):
        return adapt.first_box_mesh(domain)
    assert isinstance(domain, Outline)
    exponents = meshing.corner_exponents(problem, domain)
    return adapt.first_outline_mesh(domain, exponents, degree, tolerance)
