"""The libraries that only some formats need."""

import importlib
from types import ModuleType

_EXTRAS = {"h5py": "snirf", "nibabel": "nifti", "meshio": "meshio"}


def library(name: str, needed_by: str) -> ModuleType:
    """Import an optional library, or say how to get it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f'{needed_by} need {name}, the extra "{_EXTRAS[name]}": pip install {name}'
        ) from error
