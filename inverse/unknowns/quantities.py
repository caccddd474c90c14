"""Values by name, in cells or over regions, with their error bars."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from forward.mesh import Mesh
from forward.support.checks import choice
from forward.support.errors import InputError
from inverse.support import as_labels, bounded, check_cells, membership
from inverse.unknowns.blood import SATURATION, TOTAL, as_among, haemoglobins

Fields = Mapping[str, np.ndarray]


class Quantity(NamedTuple):
    """A `value`, and its standard deviation `std` if that is known."""

    value: np.ndarray | float
    std: np.ndarray | float | None


def names_of(fields: Fields) -> list[str]:
    """The fields' own names, and those of what follows from them."""
    derived = (TOTAL, SATURATION) if haemoglobins(fields) else ()
    return list(dict.fromkeys([*fields, *derived]))


def value_of(name: str, fields: Fields) -> np.ndarray:
    """A field; total haemoglobin, HbO + Hb; or saturation, HbO / (HbO + Hb), NaN without blood."""
    name = as_among(name, fields)
    if choice(name, "quantity", names_of(fields)) in fields:
        return fields[name]
    oxy, deoxy = (fields[each] for each in haemoglobins(fields) or ())
    total = oxy + deoxy
    return total if name == TOTAL else oxy / np.where(total > 0, total, np.nan)


def slopes_of(name: str, fields: Fields) -> dict[str, np.ndarray | float]:
    """Those of `value_of` by each field that it depends on."""
    name = as_among(name, fields)
    blood = haemoglobins(fields)
    if name in fields or blood is None:
        return {name: 1.0}
    if name == TOTAL:
        return dict.fromkeys(blood, 1.0)
    total = value_of(TOTAL, fields)
    share = value_of(SATURATION, fields)
    return {blood[0]: (1 - share) / total, blood[1]: -share / total}


def quantity(
    name: str, fields: Fields, deviations: Fields | None, mesh: Mesh, over: ArrayLike | None
) -> Quantity:
    """From `fields` `(cells,)` and their `deviations` `(count, cells)`; see `Result.quantity`."""
    mean = _means(mesh, over)
    means = {key: values @ mean for key, values in fields.items()}
    value = value_of(name, means)
    slopes = slopes_of(name, means)
    std = None
    if deviations is not None and slopes.keys() <= deviations.keys():
        scatter = sum(slope * (deviations[key] @ mean) for key, slope in slopes.items())
        std = np.linalg.norm(scatter, axis=0)
    if over is not None and np.asarray(over).dtype == bool:
        return Quantity(float(value[0]), None if std is None else float(std[0]))
    return Quantity(value, std)


def _means(mesh: Mesh, over: ArrayLike | None) -> sparse.sparray:
    """`(cells, regions)`, which takes means by volume."""
    if over is None:
        return sparse.eye_array(len(mesh.volumes), format="csr")
    labels = as_labels(over)
    check_cells(labels, mesh, "over")
    if np.asarray(over).dtype != bool:
        labels = np.unique(labels, return_inverse=True)[1] + 1
    elif not labels.any():
        raise InputError("over marks no cell, so there is no mean. Check the mask.")
    weights = sparse.diags_array(bounded(mesh).volumes) @ membership(labels - 1)
    return weights @ sparse.diags_array(1 / weights.sum(axis=0))
