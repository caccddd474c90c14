"""BIDS keeps the unit and the frame of `*_optodes.tsv` in `*_coordsystem.json` beside it."""

import json
from pathlib import Path

from forward.support.errors import InputError
from otrecon.io.frames import named_frames
from otrecon.io.units import LENGTH


def bids_millimetres(table: Path) -> float:
    """The millimetres in a table's unit of length; 1 if it has no such file."""
    entries = _entries(table)
    if entries is None:
        return 1.0
    unit = entries.get("NIRSCoordinateUnits", "")
    millimetres = LENGTH.factor(unit)
    if millimetres is None:
        raise InputError(
            f"{_sidecar(table)}: NIRSCoordinateUnits is {unit!r}, expected {LENGTH.expected}."
        )
    return millimetres


def bids_frames(table: Path) -> set[str]:
    """The frames, such as "LPS", that are stated for a table."""
    entries = _entries(table) or {}
    by_name = named_frames(f"frame {entries.get('NIRSCoordinateSystem')}")
    return by_name or named_frames(entries.get("NIRSCoordinateSystemDescription", ""))


def _sidecar(table: Path) -> Path:
    return table.with_name(table.name.replace("optodes.tsv", "coordsystem.json"))


def _entries(table: Path) -> dict[str, str] | None:
    sidecar = _sidecar(table)
    if sidecar == table or not sidecar.is_file():
        return None
    try:
        entries = json.loads(sidecar.read_bytes())
    except (ValueError, RecursionError):
        entries = None
    if not isinstance(entries, dict):
        raise InputError(f"{sidecar} must be JSON that gives NIRSCoordinateUnits. Correct it.")
    return {name: str(value) for name, value in entries.items()}
