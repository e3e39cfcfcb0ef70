"""The weak forms. With a(u, v) = stiffness + reaction + robin + advection, a node z poses

    m(z) <u, v> + a(u, v) = load(v)    for all v in V_h,

as in section 8 of the paper, where m(z) = z^alpha. `assembly` takes M and S from `shifted` at
m = i, and gives the reaction and Robin terms matrices of their own. `robin` and `load` serve
constant data; for others NumPy takes the same integrals on points that adapt to them.
"""

from ufl import Argument, Form, grad, inner
from ufl.core.expr import Expr

from fracfem._space.measure import Weighted


def mass(u: Argument, v: Argument, dx: Weighted) -> Form:
    """<u, v>, whose matrix is the paper's M."""
    return inner(u, v) * dx


def storage(u: Argument, v: Argument, C: Expr, dx: Weighted) -> Form:
    """<C u, v>, which takes the place of `mass` where the capacity or the memory varies."""
    return inner(C * u, v) * dx


def stiffness(u: Argument, v: Argument, K: Expr, dx: Weighted) -> Form:
    """<K grad u, grad v>, whose matrix is the paper's S."""
    return inner(K * grad(u), grad(v)) * dx


def reaction(u: Argument, v: Argument, c: Expr, dx: Weighted) -> Form:
    """<c u, v>."""
    return inner(c * u, v) * dx


def robin(u: Argument, v: Argument, k: Expr, ds: Weighted) -> Form:
    """<k u, v> on a side where K du/dn = k (g - u)."""
    return inner(k * u, v) * ds


def advection(u: Argument, v: Argument, velocity: Expr, dx: Weighted) -> Form:
    """-<velocity u, grad v>: div(velocity u), integrated by parts. See `flow` for the sides."""
    return -inner(velocity * u, grad(v)) * dx


def load(f: Expr, v: Argument, dx: Weighted) -> Form:
    """<f, v>."""
    return inner(f, v) * dx


def shifted(u: Argument, v: Argument, m: complex, K: Expr, dx: Weighted) -> Form:
    """m <u, v> + <K grad u, grad v>: the complex-shifted elliptic problem."""
    return m * mass(u, v, dx) + stiffness(u, v, K, dx)
