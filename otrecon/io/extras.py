"""The libraries that only some formats and commands need."""

import importlib
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

_EXTRAS = {"h5py": "snirf", "nibabel": "nifti", "meshio": "meshio", "distributed": "dask"}
_EXTRAS |= {"mne": "atlas", "nilearn": "atlas"}


def library(name: str, needed_by: str, extra: str | None = None) -> ModuleType:
    """Import an optional library, or raise an ImportError that says how to get or mend it.

    `extra` is the one to recommend, if not the library's own.
    """
    try:
        return importlib.import_module(name)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == name:
            extra = extra or _EXTRAS[name]
            together = "mne nilearn h5py" if extra == "atlas" else name
            raise ImportError(
                f'{needed_by} need {name}, the extra "{extra}": pip install {together}, '
                f'or from the source, pip install ".[{extra}]"'
            ) from error
        raise _broken(name, error) from error


@contextmanager
def late_imports() -> Iterator[None]:
    """Raise an ImportError if a library fails to import another within, whatever that one raised.

    A mismatch with NumPy is a ValueError, which a reader would blame on its file.
    """
    try:
        yield
    except Exception as error:
        for frame, _ in traceback.walk_tb(error.__traceback__):
            if frame.f_code.co_name == "<module>":
                raise _broken(frame.f_globals["__name__"].partition(".")[0], error) from error
        raise


def _broken(name: str, error: Exception) -> ImportError:
    cause = " ".join(f"{type(error).__name__}: {error}".split())
    return ImportError(
        f"{name} is installed, but cannot be imported ({cause:.300}). "
        f"Install it anew: pip install --upgrade --force-reinstall {name}"
    )
