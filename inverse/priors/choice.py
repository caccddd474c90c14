"""From a user's choice of regulariser to a penalty."""

from collections.abc import Callable

from forward.mesh import Mesh
from forward.support.checks import choice
from forward.support.errors import InputError
from inverse.priors.assembly import integral
from inverse.priors.custom import Custom
from inverse.priors.penalty import Penalty, Ridge
from inverse.priors.regularizers import NAMED, Regularizer, Spatial, Tikhonov, TotalVariation
from inverse.support import Array
from inverse.unknowns.maps import FieldMap, Map


def penalty_for(
    regularizer: Regularizer | None,
    mesh: Mesh,
    unknowns: Map,
    given: Callable[[Array], object],
    span: float,
) -> Penalty:
    """`given` takes x to what a user's function expects; `span` is the probe's size in mm."""
    if isinstance(regularizer, str):
        others = ", a regulariser, or a JAX function of the medium"
        regularizer = NAMED[choice(regularizer, "regularizer", NAMED, others)]()
    if isinstance(regularizer, type) and regularizer in NAMED.values():
        regularizer = regularizer()
    if regularizer is None:
        if not unknowns.per_cell:
            return Ridge()
        regularizer = TotalVariation()
    if isinstance(regularizer, Tikhonov | Spatial):
        if isinstance(unknowns, FieldMap):
            return integral(regularizer, mesh, unknowns, span)
        if isinstance(regularizer, Tikhonov):
            return Ridge()
        raise InputError(
            f"{type(regularizer).__name__} needs unknowns per cell or region, and a Parametric "
            "map has neither. Leave regularizer out, or pass a JAX function of the medium."
        )
    if not callable(regularizer):
        raise InputError(
            f"regularizer must be a name, a regulariser or a JAX function of the medium, got "
            f"{regularizer!r:.60}. Its weight goes in beta."
        )
    function = regularizer
    return Custom(lambda x: function(given(x)), unknowns.size)
