"""Refuse to start when a user's own module would be imported in place of one of our packages."""

import sys
from importlib.util import find_spec
from pathlib import Path


def _check(name: str) -> None:
    # Looking a top-level name up runs none of its code, unlike importing it.
    if name in sys.modules:
        origin = getattr(sys.modules[name], "__file__", None)
    else:
        spec = find_spec(name)
        origin = spec.origin if spec else None
    ours = Path(__file__).parent.parent / name / "__init__.py"
    if origin is None or Path(origin).resolve() == ours.resolve():
        return
    theirs = Path(origin).parent if Path(origin).stem == "__init__" else Path(origin)
    raise ImportError(
        f"{theirs} shadows the package '{name}' that otrecon needs ({ours.parent}). "
        f"Rename yours, for instance to my_{theirs.name}, or work from another folder.",
        name="otrecon",  # Makes `python -m otrecon` print the message without a traceback.
    )


_check("forward")
_check("inverse")
