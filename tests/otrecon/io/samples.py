"""Small recordings and meshes, as other programs store them."""

import itertools

import h5py
import numpy as np

SOURCES = np.array([[0.0, 0, 70], [28, 0, 66]])
DETECTORS = np.array([[14.0, 22, 67], [14, -22, 69], [40, 20, 55]])
TIMES = np.arange(0, 160, 0.5)
ONSETS = np.array([10.0, 45, 80, 115])
RISE = 0.02
# Wavelength, source and detector of each channel, from 1.
CHANNELS = np.argwhere(np.ones((2, 2, 3))) + 1
LISTS = "data1/measurementLists/"

# Two cubes of 8 mm, one above the other, each as six tetrahedra.
NODES = 8.0 * np.array([(x, y, z) for z in range(3) for y in range(2) for x in range(2)])
_PATHS = np.array([np.cumsum([0, *steps]) for steps in itertools.permutations([1, 2, 4])])
LOWER = _PATHS
UPPER = _PATHS + 4


def density(times=TIMES):
    """`(times, channels)`, which is `RISE` from 3 to 9 s after each onset."""
    lags = times[:, None] - ONSETS
    return RISE * ((lags >= 3) & (lags <= 9)).any(axis=1)[:, None] * np.ones(len(CHANNELS))


def rise(recording):
    """The optical density that a block average finds."""
    average = recording.block_average()
    return -np.nanmean(np.log(average.mean((4, 8)) / average.mean((-5, 0))))


def trials(onsets=ONSETS, duration=6.0, value=1.0):
    return np.column_stack(np.broadcast_arrays(onsets, duration, value))


def write_snirf(path, changes=()):
    """A recording with `density`. A change to None removes that field."""
    fields = {
        "metaDataTags/LengthUnit": "mm",
        "metaDataTags/TimeUnit": "s",
        "probe/wavelengths": [760.0, 850],
        "probe/sourcePos3D": SOURCES,
        "probe/detectorPos3D": DETECTORS,
        "data1/time": TIMES,
        "data1/dataTimeSeries": np.exp(-density()),
        LISTS + "wavelengthIndex": CHANNELS[:, 0],
        LISTS + "sourceIndex": CHANNELS[:, 1],
        LISTS + "detectorIndex": CHANNELS[:, 2],
        LISTS + "dataType": np.ones(len(CHANNELS), int),
        "stim1/name": "grip",
        "stim1/data": trials(),
    } | dict(changes)
    with h5py.File(path, "w") as file:
        file.create_group("nirs").update({k: v for k, v in fields.items() if v is not None})
    return path


def homer_variables(**probe):
    """The same recording as Homer's."""
    layout = {
        "Lambda": [760.0, 850],
        "SrcPos": SOURCES,
        "DetPos": DETECTORS,
        "MeasList": np.c_[CHANNELS[:, 1:], np.ones(len(CHANNELS)), CHANNELS[:, 0]],
        "SpatialUnit": "mm",
    }
    marks = np.isin(TIMES, ONSETS)[:, None] * 1.0
    return {"d": np.exp(-density()), "t": TIMES[:, None], "s": marks, "SD": layout | probe}


def gmsh_text(*groups):
    """Version 2.2, from a physical tag, a geometrical tag and the tetrahedra of each group."""
    nodes = [f"{k} {x} {y} {z}" for k, (x, y, z) in enumerate(NODES, 1)]
    cells = [(*tags, *(nodes + 1)) for *tags, tetrahedra in groups for nodes in tetrahedra]
    elements = [f"{k} 4 2 {' '.join(map(str, cell))}" for k, cell in enumerate(cells, 1)]
    sections = {"MeshFormat": ["2.2 0 8"], "Nodes": [len(nodes), *nodes]}
    sections["Elements"] = [len(elements), *elements]
    return "".join(
        f"${name}\n" + "".join(f"{line}\n" for line in lines) + f"$End{name}\n"
        for name, lines in sections.items()
    )


def abaqus_text(**sets):
    """An input file with an element set for each keyword."""
    lines = ["*NODE", *(f"{k}, {x}, {y}, {z}" for k, (x, y, z) in enumerate(NODES, 1))]
    numbers = itertools.count(1)
    for name, tetrahedra in sets.items():
        lines.append(f"*ELEMENT, TYPE=C3D4, ELSET={name}")
        lines += [", ".join(map(str, [next(numbers), *(nodes + 1)])) for nodes in tetrahedra]
    return "\n".join([*lines, ""])
