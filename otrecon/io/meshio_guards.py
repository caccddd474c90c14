"""Call meshio so that a file that stops early is refused, and neither read in part nor for ever."""

import contextlib
import io
import mmap
import re
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from forward.support.errors import InputError, warn
from otrecon.io.extras import late_imports, library
from otrecon.io.limits import require_whole_gzip

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer
    from meshio import Mesh

# By suffix, the formats whose readers wait for ever for a line past the end, and if they take text.
_WAITING = {
    ".msh": ("ansys", False),
    ".mdpa": ("mdpa", False),
    ".ply": ("ply", False),
    ".dat": ("tecplot", True),
    ".tec": ("tecplot", True),
    ".off": ("off", True),
    ".bdf": ("nastran", True),
    ".nas": ("nastran", True),
    ".fem": ("nastran", True),
}
# Where a format states how many cells it has, and meshio does not compare.
_CELL_COUNTS = {".vtk": rb"\nCELL_TYPES\s+(\d{1,18})", ".su2": rb"NELEM=\s*(\d{1,18})"}
# The formats that state no count.
_OPEN_ENDED = (".inp", ".post", ".dato", ".f3grid", ".obj")
# A whole mesh may have a few spare nodes, as Abaqus' reference points are.
_SPARE_NODES = 3
_MOST_UNPACKED = 4e9
_COPY = "It is truncated or damaged: copy it again."


class _Ending(io.FileIO):
    """A file that raises EOFError when it is read past its end again and again."""

    _empty_reads = 0

    def readinto(self, buffer: "WriteableBuffer") -> int | None:
        count = super().readinto(buffer)
        self._empty_reads = 0 if count else self._empty_reads + 1
        if self._empty_reads > 100:
            raise EOFError("it ends too soon")
        return count


def read_whole(path: Path) -> "Mesh":
    """What meshio reads from a file."""
    meshio = library("meshio", "Meshes other than NIRFAST's and Toast++'s")
    require_whole_gzip(path, _MOST_UNPACKED)
    if path.suffix in (".node", ".ele"):
        _check_tetgen(path)
    with _mapped(path) as content:
        is_gmsh = path.suffix.lower() == ".msh" and content[:100].lstrip().startswith(b"$")
        if is_gmsh:
            _check_gmsh(path, content)
        mesh = _read(meshio, path, is_gmsh)
        _check_ending(path, content, mesh)
    return mesh


@contextlib.contextmanager
def _mapped(path: Path) -> Iterator[mmap.mmap]:
    """A file's bytes, to be searched without being held in memory."""
    if not path.is_file() or not path.stat().st_size:
        raise InputError(f"{path} is empty or missing. Copy or save it again.")
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        yield content


def _read(meshio: ModuleType, path: Path, is_gmsh: bool) -> "Mesh":
    # meshio prints why each format that it tries has failed, and then exits.
    said = io.StringIO()
    try:
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said), late_imports():
            if is_gmsh or path.suffix.lower() not in _WAITING:
                return meshio.read(path, "gmsh" if is_gmsh else None)
            name, takes_text = _WAITING[path.suffix.lower()]
            with io.BufferedReader(_Ending(path)) as file:
                return meshio.read(io.TextIOWrapper(file, "latin-1") if takes_text else file, name)
    except ImportError:
        raise
    except MemoryError as error:
        raise InputError(
            f"{path}, of {path.stat().st_size:,} bytes, states more than the memory holds "
            f"({error}). If it is not that large, it is damaged: copy it again."
        ) from None
    except (Exception, SystemExit) as error:
        reason = said.getvalue() if isinstance(error, SystemExit) else str(error)
        raise InputError(
            f"{path} is not a NIRFAST or Toast++ mesh, and meshio cannot read it "
            f"({' '.join(reason.split()):.200}). Check its suffix, and that it is whole."
        ) from error


def _check_gmsh(path: Path, content: mmap.mmap) -> None:
    """Every node and element takes a byte at the least, and their sections are closed."""
    for section in ("Nodes", "Elements"):
        found = re.search(rb"\$%b\s+(\d{1,18})(?: (\d{1,18}))?" % section.encode(), content)
        # Version 4 gives the number of blocks first.
        count = int(found[2] or found[1]) if found else 0
        if count > len(content):
            raise InputError(
                f"{path} states {count:,} {section.lower()}, in {len(content):,} bytes. {_COPY}"
            )
        if content.rfind(f"$End{section}".encode()) < 0:
            raise InputError(f"{path} has no $End{section}. {_COPY}")


def _check_tetgen(path: Path) -> None:
    """Both of TetGen's files start with their counts, which meshio would wait for."""
    for part in (path.with_suffix(".node"), path.with_suffix(".ele")):
        with _mapped(part) as content:
            if not re.search(rb"(?m)^[ \t]*\d", content):
                raise InputError(f"{part} holds no numbers. {_COPY}")
            _warn_if_unfinished(part, content)


def _check_ending(path: Path, content: mmap.mmap, mesh: "Mesh") -> None:
    suffix = path.suffix.lower()
    cells = sum(len(block) for block in mesh.cells)
    stated = re.search(_CELL_COUNTS[suffix], content) if suffix in _CELL_COUNTS else None
    if stated and int(stated[1]) > cells:
        raise InputError(f"{path} has {cells:,} of its {int(stated[1]):,} cells. {_COPY}")
    if suffix not in _OPEN_ENDED or not cells:
        return
    # Keywords start with a star or a dollar. After any other, the elements have ended properly.
    last_keyword = max(content.rfind(b"\n*"), content.rfind(b"\n$"))
    heading = content[last_keyword + 2 : last_keyword + 12].strip().upper()
    if last_keyword >= 0 and not heading.startswith((b"ELEMENT", b"ZONES")):
        return
    used = np.unique(np.concatenate([np.ravel(block.data) for block in mesh.cells]))
    unused = len(mesh.points) - len(used)
    found = f"{path} ends among its elements, and leaves {unused:,} nodes unused"
    if unused > _SPARE_NODES:
        raise InputError(f"{found}. It is truncated: copy it again. If it is whole, remove them.")
    if unused:
        warn(f"{found}. Check that it is not truncated.")
    _warn_if_unfinished(path, content)


def _warn_if_unfinished(path: Path, content: mmap.mmap) -> None:
    if content[-1:].isdigit():
        warn(f"{path} stops at a number, with no line break. Check that it is not truncated.")
