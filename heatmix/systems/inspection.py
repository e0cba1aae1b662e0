"""What can be read off a UFL form without assembling it."""

from collections.abc import Iterator

import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.classes import Condition
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal


def derivative(form: ufl.Form, function: ufl.Coefficient) -> ufl.Form:
    """Worked out, so that it shows what it depends on, and is empty if it is zero."""
    return form if form.empty() else expand_derivatives(ufl.derivative(form, function))


def depends_on(form: ufl.Form, *terminals: Expr | None) -> bool:
    return not {*form.coefficients(), *form.constants()}.isdisjoint(terminals)


def nodes(form: ufl.Form) -> Iterator[Expr]:
    for integral in form.integrals():
        yield from unique_pre_traversal(integral.integrand())


def is_affine(form: ufl.Form, *unknowns: ufl.Coefficient) -> bool:
    """In all of the unknowns together. A switch on one has no slope, and is not affine either."""
    switches = (node for node in nodes(form) if isinstance(node, Condition))
    if any(not set(traverse_unique_terminals(node)).isdisjoint(unknowns) for node in switches):
        return False
    return not any(depends_on(derivative(form, each), *unknowns) for each in unknowns)


def with_modest_quadrature(form: ufl.Form, degree: int) -> ufl.Form:
    """The form with a limit on each rule that the user did not choose, for elements of a degree.

    UFL adds up degrees, so a power or a few nested functions would ask for thousands of points.
    The limit is exact for a term that is quadratic in the state, and in 1D and 2D for a cubic one.
    """
    most = (3 if form.ufl_domain().topological_dimension == 3 else 4) * max(degree, 1) + 2
    integrals = []
    for integral in form.integrals():
        metadata = integral.metadata()
        chosen = "quadrature_degree" in metadata or "quadrature_rule" in metadata
        if not chosen and estimate_total_polynomial_degree(expand_derivatives(integral)) > most:
            metadata = {**metadata, "quadrature_degree": most}
        integrals.append(integral.reconstruct(metadata=metadata))
    return ufl.Form(integrals)
