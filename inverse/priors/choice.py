"""From a user's choice of regulariser to a penalty."""

from jax.tree_util import Partial

from forward.mesh import Mesh
from forward.support.checks import choice
from forward.support.errors import InputError
from inverse.parameters.binding import Map, compose, fresh
from inverse.priors.custom import Custom
from inverse.priors.integral import integral
from inverse.priors.penalty import Penalty, Squares
from inverse.priors.regularizers import NAMED, Regularizer, Spatial, Tikhonov, TotalVariation


def penalty_for(
    regularizer: Regularizer | None, mesh: Mesh, map: Map, media: Partial, span: float
) -> Penalty:
    """`media` takes x to what a user's function expects; `span` is the probe's size in mm."""
    if isinstance(regularizer, str):
        others = ", a regulariser, or a JAX function of the medium"
        regularizer = NAMED[choice(regularizer, "regularizer", NAMED, others)]
    if isinstance(regularizer, type) and regularizer in NAMED.values():
        regularizer = regularizer()
    if regularizer is None and map.per_cell:
        regularizer = TotalVariation()
    if regularizer is None or (map.index is None and isinstance(regularizer, Tikhonov)):
        return Squares()
    if isinstance(regularizer, Tikhonov | Spatial):
        if map.index is None:
            raise InputError(
                f"{type(regularizer).__name__} needs unknowns per cell or region, and a Parametric "
                "map has neither. Leave regularizer out, or pass a JAX function of the medium."
            )
        return integral(regularizer, mesh, map, span)
    if not callable(regularizer):
        raise InputError(
            f"regularizer must be a name, a regulariser or a JAX function of the medium, got "
            f"{regularizer!r:.60}. Its weight goes in beta."
        )
    return Custom(Partial(compose, fresh(regularizer), media)).check(map.size)
