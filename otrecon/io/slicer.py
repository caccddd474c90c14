"""3D Slicer's markups as JSON (`.mrk.json`). Its `.fcsv` is a table."""

import json

import numpy as np

from forward.support.errors import InputError, UnitWarning, warn
from otrecon.io.frames import named_frames
from otrecon.io.text import Text
from otrecon.io.units import LENGTH


def read_markups(text: Text) -> list[tuple[str, np.ndarray, str]]:
    """The label, the position `(3,)` in mm and the frame of each point. One not placed is NaN."""
    try:
        markups = json.loads("\n".join(text.raw))["markups"]
        points = [point for markup in markups for point in _points(text, markup)]
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, IndexError, RecursionError) as error:
        raise InputError(
            f"{text.path} is not whole, or not 3D Slicer's markups ({error!r:.100}). Expected "
            "controlPoints with a label and a position each: save them again."
        ) from None
    if not points:
        raise InputError(f"{text.path} holds no control points. Place some, and save it again.")
    return points


def _points(text: Text, markup: dict) -> list[tuple[str, np.ndarray, str]]:
    if "coordinateSystem" not in markup:
        warn(
            f"{text.path} states no coordinateSystem, so LPS is taken, as 3D Slicer does. If left "
            'and right come out swapped, add "coordinateSystem": "RAS" to it.',
            UnitWarning,
        )
    stated = markup.get("coordinateSystem", "LPS")
    frames = named_frames(f"frame {stated}")
    if len(frames) != 1:
        raise InputError(f"{text.path}: coordinateSystem is {stated!r}, expected LPS or RAS.")
    (frame,) = frames
    unit = markup.get("coordinateUnits", "mm")
    # A unit may come as a code, its scheme and its meaning.
    unit = unit if isinstance(unit, str) else unit[0]
    millimetres = LENGTH.factor(unit)
    if millimetres is None:
        raise InputError(f"{text.path}: coordinateUnits is {unit!r}, expected {LENGTH.expected}.")
    points = []
    for point in markup.get("controlPoints", []):
        position = np.full(3, np.nan)
        if point.get("positionStatus", "defined") == "defined":
            position = millimetres * np.array(point["position"], float).reshape(3)
        points.append((str(point.get("label") or ""), position, frame))
    return points
