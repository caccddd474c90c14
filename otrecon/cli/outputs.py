"""The folder of a command's result: what may be replaced there, and what must go with it."""

import os
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from forward.support.errors import InputError, warn
from inverse.result import Fits, Result, Series
from otrecon.brain.series import is_by_condition
from otrecon.io.store import load
from otrecon.io.writing import together
from otrecon.support import is_among, require_replaceable

RESULT = ("result.npz", "result.png", "result.vtu")
CHECKPOINT = ("checkpoint.npz", "checkpoint.png")
TIME_COURSE = "time_course.csv"
# What any run may have written beside those.
_OTHERS = (TIME_COURSE, "mu[as].nii.gz", "mua_*.nii.gz", "Hb[OR].nii.gz", "sensitivity.nii.gz")


class Outputs:
    """Where a command's files go."""

    def __init__(self, options: Namespace) -> None:
        self._options = options
        self.folder: Path = options.output or Path(f"{options.data.stem}-result")
        given = vars(options).items()
        self._inputs = [path for name, path in given if isinstance(path, Path) and name != "output"]
        self._names: Sequence[str] = ()
        self._resumed: Path | None = None
        self._outdated: list[Path] = []

    @property
    def origin(self) -> dict[str, str]:
        """For a result's settings: the way from the folder to the data, which survives a move."""
        data = self._options.data.resolve()
        with suppress(ValueError):  # Windows has no way from one drive to another.
            data = Path(os.path.relpath(data, self.folder.resolve()))
        return {"data_path": data.as_posix()}

    def claim(self, names: Sequence[str], resumed: Path | None = None) -> None:
        """Check, before the work, that `names` and a checkpoint can and may be written."""
        self._names = names
        self._resumed = resumed
        saved = [self.folder / name for name in (RESULT[0], CHECKPOINT[0])]
        earlier = {path: found for path in saved if (found := _stored(path)) is not None}
        # A checkpoint does not vouch for a result.npz that is something else.
        ours = saved[0] in earlier if saved[0].exists() else bool(earlier)
        targets = [self.folder / name for name in (*names, *CHECKPOINT)]
        require_replaceable(targets, self._inputs, ours, "result")
        for path, found in earlier.items():
            if not self._options.output and path != resumed:
                self._require_same_data(found)
        if saved[0] in earlier:
            written = [
                self.folder / name for name in _beside(earlier[saved[0]]) if name not in names
            ]
            self._outdated = [p for p in written if p.is_file() and not is_among(p, self._inputs)]

    @contextmanager
    def writing(self) -> Iterator[None]:
        """The block's files appear together, as an earlier run's and the checkpoint go."""
        # Another subject's command may have finished here in the meantime.
        latest = None if self._options.output else _stored(self.folder / RESULT[0])
        if latest is not None and self._resumed is None:
            self._require_same_data(latest)
        with together(remove=[*self._outdated, *(self.folder / name for name in CHECKPOINT)]):
            yield
        print(f"Saved in {self.folder}: {', '.join(self._names)}")
        if self._outdated:
            print(f"Removed the earlier run's {', '.join(path.name for path in self._outdated)}")
        found = {path.name for pattern in _OTHERS for path in self.folder.glob(pattern)}
        if others := sorted(found - set(self._names)):
            warn(f"{self.folder} also holds {', '.join(others)}, which this run did not write.")

    def _require_same_data(self, earlier: Result | Series | Fits) -> None:
        """Two subjects' files often have one name, and so one default folder."""
        settings = earlier.settings
        if "data_path" in settings:
            data = self.folder.resolve() / settings["data_path"]
        else:
            # The first releases kept only the command, which ran beside its default folder.
            data = Path(settings.get("command", {}).get("data", "another file"))
        if data.resolve() != self._options.data.resolve():
            raise InputError(
                f"{self.folder} holds the result of {os.path.normpath(data)}, not of "
                f"{self._options.data}. Name another folder with -o, or this one to replace it."
            )


def command_record(options: Namespace) -> dict[str, Any]:
    """The options that were given, as JSON values for a result's settings."""
    given = {name: v for name, v in vars(options).items() if name not in ("command", "console")}
    return {
        name: str(v) if isinstance(v, Path) else v for name, v in given.items() if v is not None
    }


def _stored(path: Path) -> Result | Series | Fits | None:
    with suppress(InputError):
        found = load(path)
        if is_by_condition(found):
            found = next(iter(found.values()))
        if isinstance(found, Result | Series | Fits):
            return found
    return None


def _beside(earlier: Result | Series | Fits) -> list[str]:
    """The files that the command wrote with a result, other than `RESULT`."""
    command = earlier.settings.get("command")
    if not isinstance(command, dict):
        return []
    if "files" in earlier.settings:
        return [name for name in earlier.settings["files"] if Path(name).name == name]
    if isinstance(earlier, Series):
        names = [TIME_COURSE]
        images = [*earlier.change, "sensitivity"]
    else:
        names = []
        images = command.get("unknowns", ["mua"])
    if "anatomy" in command:
        names += [f"{image}.nii.gz" for image in images]
    return [name for name in names if Path(name).name == name]
