"""The two experiments of Le, McLean and Lamichhane, and the figures that they report.

Both are on the unit sector of 270 degrees, with K such that the lowest eigenvalue is 1.
"""

from fracfem._conditions import Dirichlet, Neumann
from fracfem._data.datum import Laplace, Separable
from fracfem._geometry.shapes import sector
from fracfem._problem import Problem

__all__ = ["SLOPES", "TABLE", "example1", "example2"]

#: Example 1: for each gamma, the slope of the L2 error at t = 1 against the unknowns.
SLOPES = {1.0: -0.7249, 1.5: -0.9707}
#: Example 2: for each level (h = 2^-level), the unknowns and each alpha's L2 error at t = 1.
TABLE = {
    4: (1957, {0.25: 1.465e-3, 0.5: 1.485e-3, 0.75: 1.452e-3}),
    5: (7593, {0.25: 3.673e-4, 0.5: 3.723e-4, 0.75: 3.640e-4}),
    6: (29771, {0.25: 9.471e-5, 0.5: 9.597e-5, 0.75: 9.380e-5}),
    7: (117039, {0.25: 2.420e-5, 0.5: 2.451e-5, 0.75: 2.391e-5}),
    8: (466089, {0.25: 6.059e-6, 0.5: 6.119e-6, 0.75: 5.931e-6}),
}


def example1(alpha: float = 0.5) -> tuple[Problem, str]:
    """The paper's Example 1: a source, and u = 0 on the boundary.

    The solution is (1 + t^alpha / Gamma(1 + alpha)) r^(2/3) (1 - r) sin(2 theta / 3).

    Args:
        alpha: The order of the time derivative.

    Returns:
        The problem, and its exact solution as an expression.

    Example:
        >>> from fracfem.paper import example1
        >>> problem, exact = example1(alpha=0.5)
        >>> print(ff.solve(problem, [1], exact=exact, h=0.1).error_l2 < 0.01)
        [ True]
    """
    K = 1 / 3.37561065269362**2  # the first zero of J_(2/3)
    g = "r^(2/3) * (1 - r) * sin(2*theta/3)"
    Ag = f"{K} * 7/3 * r^(-1/3) * sin(2*theta/3)"
    problem = Problem(
        sector(270),
        form="riemann-liouville",
        alpha=alpha,
        diffusivity=K,
        initial=g,
        source=[
            Separable(g, Laplace(lambda z: z**-alpha)),
            Separable(Ag, Laplace(lambda z: z**-alpha + z ** (-2 * alpha))),
        ],
        boundary={"default": Dirichlet(0)},
    )
    return problem, f"(1 + t^{alpha} / gamma(1 + {alpha})) * {g}"


def example2(alpha: float = 0.5) -> tuple[Problem, str]:
    """The paper's Example 2: the decay of an eigenfunction with mixed conditions.

    The solution is E_alpha(-t^alpha) J_(1/3)(omega r) sin(theta / 3), with J_(1/3)(omega) = 0.

    Args:
        alpha: The order of the time derivative.

    Returns:
        The problem, and its exact solution as an expression.

    Example:
        >>> from fracfem.paper import example2
        >>> problem, exact = example2(alpha=0.5)
        >>> print(ff.solve(problem, [1], exact=exact, h=0.1).error_l2 < 0.01)
        [ True]
    """
    omega = 2.902586248416954  # the first zero of J_(1/3)
    mode = f"besselj(1/3, {omega} * r) * sin(theta/3)"
    problem = Problem(
        sector(270),
        alpha=alpha,
        diffusivity=1 / omega**2,
        initial=mode,
        boundary={"end": Neumann(0), "default": Dirichlet(0)},
    )
    return problem, f"mittag_leffler({alpha}, -t^{alpha}) * {mode}"
