"""Label volumes: NIfTI, MATLAB, NumPy, and AtlasViewer's folders."""

import gzip
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from forward.support.checks import choice
from forward.support.errors import InputError, warn
from otrecon.anatomy.anatomy import MAX_VOXELS, SPACES, Anatomy, check_shape
from otrecon.anatomy.surface import to_world
from otrecon.io import matlab
from otrecon.io.archive import PathLike, existing_file, npy_header
from otrecon.io.decoding import identify
from otrecon.io.extras import late_imports, library
from otrecon.io.layout import each_once
from otrecon.io.limits import require_whole_gzip
from otrecon.io.points import read_landmarks
from otrecon.io.text import Text, is_comment, is_whole

if TYPE_CHECKING:
    from nibabel import Nifti1Header

_DAMAGE = (OSError, EOFError, ValueError, OverflowError, zlib.error)
# By NIfTI's code for the unit of length: metres and micrometres.
_MILLIMETRES = {1: 1e3, 3: 1e-3}
# The largest volume in double precision, with ample room for its header.
_MOST_BYTES = 9 * MAX_VOXELS
_UNORIENTED = (
    "states no orientation. As in nibabel, it is centred on the origin and its first axis runs "
    "from right to left"
)


@dataclass
class _Volume:
    labels: np.ndarray
    affine: Any = None
    landmarks: dict[str, np.ndarray] = field(default_factory=dict)
    names: dict[int, str] = field(default_factory=dict)
    space: str = "aligned"


def read_anatomy(
    path: PathLike,
    *,
    affine: ArrayLike | None = None,
    landmarks: Mapping[str, Any] | PathLike | None = None,
    variable: str | None = None,
) -> Anatomy:
    """Read a label volume of at most 512³ voxels. A larger one is refused from its header.

    Args:
        path: a `.nii`, `.nii.gz`, `.mgz`, `.hdr`, `.mat` or `.npy` file, or AtlasViewer's
            `headvol.vox` or its folder.
        affine: `(4, 4)`, from indices to voxel centres in mm, in place of the file's. A file
            without one has voxels of 1 mm, the first at the origin.
        landmarks: points by name, or a table of them, in mm in the anatomy's frame.
        variable: which array of a `.mat` file, if it has several volumes.
    """
    path = Path(path)
    if path.is_dir():
        path = next(iter(sorted(path.glob("headvol.vox*"))), path)
    path = existing_file(path)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if variable is not None and suffix != ".mat":
        raise InputError(f"variable does not apply to a file such as {path.name}. Leave it out.")
    if suffix == ".mat":
        volume = _read_mat(path, variable)
    elif suffix == ".npy":
        volume = _read_npy(path)
    elif suffix == ".vox":
        volume = _read_atlasviewer(path, affine)
    elif suffix in (".nii", ".mgz", ".mgh", ".hdr", ".img"):
        volume = _read_nifti(path, warn_of_frame=affine is None)
    else:
        raise InputError(
            f"{path} is not a label volume: expected the suffix .nii, .nii.gz, .mgz, .hdr, .mat, "
            ".npy or .vox. For a mesh, use read_mesh."
        )
    if landmarks is not None and not isinstance(landmarks, Mapping):
        landmarks = read_landmarks(landmarks)
    try:
        return Anatomy(
            volume.labels,
            volume.affine if affine is None else affine,
            landmarks=volume.landmarks if landmarks is None else landmarks,
            names=volume.names,
            space=volume.space if affine is None else "aligned",
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_affine(path: Path) -> np.ndarray:
    """Read an affine from a text file of four rows."""
    text = Text(path)
    rows = text.blocks()[1]
    if len(rows) != 4 or any(len(row.fields) != 4 for row in rows):
        raise InputError(
            f"{path} has rows of {[len(row.fields) for row in rows]!r:.60} numbers, expected an "
            "affine: four rows of four, the last 0 0 0 1."
        )
    commas = any("," in word for row in rows for word in row.fields)
    affine = text.numbers(rows, "," if commas else ".")
    text.require(rows, np.isfinite(affine), "four numbers")
    return affine


def _damaged(path: Path, error: Exception) -> InputError:
    return InputError(f"{path} is damaged or incomplete ({error!s:.150}). Copy it again.")


def _read_nifti(path: Path, warn_of_frame: bool) -> _Volume:
    nibabel = library("nibabel", "NIfTI files")
    try:
        with late_imports():
            image = nibabel.load(path, mmap=False)
        check_shape(tuple(map(int, image.shape)), str(path))
        for holder in image.file_map.values():
            if Path(holder.filename).is_file():
                require_whole_gzip(Path(holder.filename), _MOST_BYTES)
        labels = np.asanyarray(image.dataobj)
    except InputError:
        raise
    except nibabel.filebasedimages.ImageFileError as error:
        found = identify(path) if path.suffix.lower() != ".gz" else None
        raise InputError(
            f"Expected an image, but {path} is {found or 'without a header that nibabel knows'}."
        ) from error
    except ImportError:
        raise
    except Exception as error:  # Each of nibabel's formats has errors of its own.
        raise _damaged(path, error) from error
    volume = _Volume(labels, image.affine.copy())
    header = image.header
    doubt = None
    if isinstance(header, nibabel.Nifti1Header):
        volume.affine[:3] *= _MILLIMETRES.get(int(header["xyzt_units"]) % 8, 1)
        code = int(header["sform_code"] or header["qform_code"])
        volume.space = dict(enumerate(SPACES, 1)).get(code, "aligned")
        doubt = _mirrored(header) if code else _UNORIENTED
    elif isinstance(header, nibabel.AnalyzeHeader):
        # SPM keeps the frame of an Analyze file in a MATLAB file beside it.
        doubt = None if path.with_suffix(".mat").is_file() else _UNORIENTED
    else:
        volume.space = "scanner"
    if doubt and warn_of_frame:
        warn(f"{path} {doubt}. If left and right come out swapped, pass `affine`.")
    return volume


def _mirrored(header: "Nifti1Header") -> str | None:
    """What to say if a NIfTI file's two frames disagree on left and right."""
    if not (header["sform_code"] and header["qform_code"]):
        return None
    try:
        sform = header.get_sform()[:3, :3]
        qform = header.get_qform()[:3, :3]
    except ValueError:  # The quaternion is no rotation, so there is only one frame.
        return None
    # The first row of each is the direction, among the voxels, of the subject's right.
    same_hand = np.linalg.det(sform) * np.linalg.det(qform) > 0
    if same_hand and sform[0] @ qform[0] >= 0:
        return None
    return "has an sform and a qform that disagree on left and right. The sform is taken"


def _read_mat(path: Path, variable: str | None) -> _Volume:
    shapes = matlab.shapes(path)
    volumes = [name for name, shape in shapes.items() if len(shape) > 2]
    if variable is None and len(volumes) != 1:
        advice = "Name one as `variable`" if volumes else "Save the labels as an array of their own"
        raise InputError(f"{path} has the variables {shapes}, expected one volume. {advice}.")
    name = volumes[0] if variable is None else choice(variable, "variable", shapes)
    check_shape(shapes[name], f"{path}: {name}")
    found = matlab.variables(path, [name, *(["affine"] if shapes.get("affine") == (4, 4) else [])])
    return _Volume(found[name], found.get("affine"))


def _read_npy(path: Path) -> _Volume:
    with path.open("rb") as file:
        if file.read(6) != b"\x93NUMPY":
            raise InputError(
                f"Expected a NumPy array, but {path} is {identify(path) or 'not one'}."
            )
        file.seek(0)
        try:
            shape, dtype = npy_header(file)
            check_shape(shape, str(path))
            if dtype.kind not in "fiub":
                raise InputError(f"{path} holds {dtype}, expected whole numbers.")
            file.seek(0)
            return _Volume(np.load(file))
        except InputError:
            raise
        except _DAMAGE as error:
            raise _damaged(path, error) from error


def _read_atlasviewer(path: Path, affine: ArrayLike | None) -> _Volume:
    """Bare bytes in Fortran's order. Shape, frame, tissues and landmarks are in files beside it."""
    stem = path.name[: path.name.lower().index(".vox")]
    sizes = _matrix(
        path.with_name(f"{stem}_dims.txt"), [3, 1], "the voxels along each axis"
    ).ravel()
    if not is_whole(sizes, 1).all():
        raise InputError(
            f"{stem}_dims.txt beside {path} must hold three whole numbers, got {sizes}."
        )
    shape = check_shape(tuple(map(int, sizes)), str(path))
    count = int(np.prod(shape))
    try:
        with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
            data = file.read(count + 1)
    except _DAMAGE as error:
        raise _damaged(path, error) from error
    if len(data) != count:
        raise InputError(
            f"{path} holds {'more' if len(data) > count else 'fewer'} voxels than the {count:,} "
            f"of {stem}_dims.txt. Check that both are whole and belong together."
        )
    volume = _Volume(np.frombuffer(data, np.uint8).reshape(shape, order="F"), np.eye(4))
    marks_file = path.with_name("refpts2vol.txt")
    to_voxels = read_affine(marks_file) if marks_file.is_file() else np.eye(4)
    if (frame := path.with_name(f"{stem}2ras.txt")).is_file():
        volume.affine = read_affine(frame)
    elif not np.array_equal(to_voxels, np.eye(4)):
        # The landmarks are then in mm, so their frame gives the size of a voxel.
        from_one = np.eye(4)
        from_one[:3, 3] = 1
        volume.affine = np.linalg.pinv(to_voxels) @ from_one
    if (tissues := path.with_name(f"{stem}_tiss_type.txt")).is_file():
        volume.names = dict(enumerate(_lines(tissues), 1))
    points = path.with_name("refpts.txt")
    labels = path.with_name("refpts_labels.txt")
    frame_used = np.asarray(volume.affine if affine is None else affine)
    if points.is_file() and labels.is_file() and frame_used.shape == (4, 4):
        voxels = _matrix(points, [3], "a landmark's voxel")
        names = _lines(labels)
        if len(names) != len(voxels):
            raise InputError(
                f"{labels} has {len(names)} names, for {len(voxels)} rows of {points.name}."
            )
        # They count from 1, as MATLAB does.
        indices = to_world(to_voxels, voxels) - 1
        volume.landmarks = each_once(points, zip(names, to_world(frame_used, indices), strict=True))
    return volume


def _matrix(path: Path, widths: list[int], what: str) -> np.ndarray:
    text = Text(path)
    return text.matrix(text.blocks()[1], widths, what)


def _lines(path: Path) -> list[str]:
    return [line.strip() for _, line in Text(path).lines if not is_comment(line)]
