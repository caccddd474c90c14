"""Toast++'s meshes (`.msh`) and optodes (`.qm`)."""

import re
from pathlib import Path

import numpy as np

from forward.support.checks import frozen
from forward.support.errors import InputError
from otrecon.anatomy.simplices import CORNERS, DIMENSION, Simplices, split
from otrecon.io.measurements import require_few_pairs
from otrecon.io.mesh_set import Field, Imported, reduced_scattering
from otrecon.io.notes import Notes
from otrecon.io.text import Row, Text, is_comment, is_whole
from otrecon.io.units import LENGTH

# An element's letter, or in old files its digit, gives its shape. Corners come first.
_SHAPES = {
    letter: shape
    for letters, shape in (
        ("aofhij1689", "triangle"),
        ("bmn2", "quad"),
        ("cgk37", "tetra"),
        ("d4", "wedge"),
        ("e5", "hexahedron"),
    )
    for letter in letters
}
# Pixels and voxels list their corners row by row, not round a face.
_ROW_BY_ROW = "bn2e5"
_ROUND = (0, 1, 3, 2, 4, 5, 7, 6)
_NODE = re.compile(r"\s*\w\s*\[([^\]]*)\]\s*(?:R\s*(-?\d+))?\s*")
_ELEMENT = re.compile(r"\s*(\w)((?:\s+\d+)+)\s*(?:R\s*(-?\d+))?\s*(?:[#%/].*)?")
# An optode's position may be followed by the shape and widths of its profile.
_PROFILE = re.compile(r"\s(point|cosine|tophat)\b.*", re.IGNORECASE)


def import_toast(path: Path) -> Imported:
    """A mesh, with its regions and optical properties."""
    text = Text(path)
    lines = _section(text, "NodeList")
    Notes(text, text.notes(lines[0][0])).require_own_unit(LENGTH, "mm")
    parts = [_parsed(text, line, _NODE, "a node such as N[1 2 3]R0") for line in lines]
    rows = [Row(k, part[1].split()) for (k, _), part in zip(lines, parts, strict=True)]
    nodes = text.matrix(rows, [2, 3], "a node's coordinates")
    text.require(rows, np.isfinite(nodes), "a number for every coordinate")
    regions = np.array([int(part[2] or -1) for part in parts])
    elements, parents, element_regions = _elements(text, nodes)
    found = Imported(path, Simplices(nodes, elements))
    # Toast++ writes -1, or nothing, for no region.
    if (element_regions >= 0).any() and (np.ptp(element_regions) or not np.ptp(regions)):
        found.labels = Field(element_regions[parents], False)
    elif (regions >= 0).any():
        found.labels = Field(regions)
    found.properties = _properties(text, len(nodes), parents)
    return found


def add_qm(found: Imported, path: Path) -> None:
    """Give a mesh the sources, detectors and links of a `.qm` file."""
    text = Text(path)
    optodes = []
    for name in ("SourceList", "MeasurementList"):
        optodes.append(_optodes(text, name, found.body))
    require_few_pairs(path, (1, *map(len, optodes)))
    found.optodes = optodes[0], optodes[1]
    found.files = path, path
    if (start := _heading(text, "LinkList")) is None:
        return
    links = " ".join(line for _, line in text.lines[start + 1 :] if not is_comment(line))
    lists = re.split(r"(\d+)\s*:", links)
    active = np.zeros((len(optodes[0]), len(optodes[1])), bool)
    if len(lists) // 2 != len(active) or lists[0].strip():
        raise InputError(
            f"{path} has {len(lists) // 2} lists of links such as '2: 0 1', expected one for each "
            f"of {len(active)} sources. Check that it is whole."
        )
    for source, (count, listed) in enumerate(zip(lists[1::2], lists[2::2], strict=True)):
        words = listed.split()
        if len(words) != int(count) or not set(words) <= set(map(str, range(active.shape[1]))):
            raise InputError(
                f"{path}: the links of source {source + 1} are {listed.strip()!r:.60}, expected "
                f"{count} detectors from 0 to {active.shape[1] - 1}. Mend that list."
            )
        active[source, list(map(int, words))] = True
    found.active = frozen(active)


def _optodes(text: Text, name: str, body: Simplices) -> np.ndarray:
    """The positions `(count, dim)` in a list. Each may be followed by a normal."""
    dim = body.dim
    rows = [Row(k, _PROFILE.sub("", line).split()) for k, line in _section(text, name)]
    widths = sorted({dim, 3, 2 * dim, 6})
    values = text.matrix(rows, widths, f"a position in {dim}D, and perhaps a normal")
    text.require(rows, np.isfinite(values), "a number for every coordinate")
    stated = 3 if values.shape[1] % 3 == 0 else 2
    text.require(rows, values[:, dim:stated] == 0, f"a position in {dim}D, or z = 0")
    positions = values[:, :dim]
    normals = values[:, stated : stated + dim]
    heading = text.lines[_heading(text, name) or 0][1]
    if not normals.size or "external" not in heading.lower():
        return positions
    hits = np.array([body.crossing(*ray) for ray in zip(positions, normals, strict=True)])
    text.require(rows, np.isfinite(hits), "an external optode whose normal meets the body")
    return hits


def _heading(text: Text, name: str) -> int | None:
    pattern = re.compile(rf"\s*\[?{name}", re.IGNORECASE)
    return next((k for k, (_, line) in enumerate(text.lines) if pattern.match(line)), None)


def _section(text: Text, name: str) -> list[tuple[int, str]]:
    """The lines that a heading such as "NodeList 120" announces."""
    start = _heading(text, name)
    stated = (
        None if start is None else re.search(r"List\s+0*([1-9]\d*)", text.lines[start][1], re.I)
    )
    if start is None or not stated:
        raise InputError(
            f"{text.path} has no line '{name} COUNT'. Expected a whole file as Toast++ writes it."
        )
    return _following(text, start, int(stated[1]))


def _following(text: Text, start: int, count: int) -> list[tuple[int, str]]:
    lines = [line for line in text.lines[start + 1 :] if not is_comment(line[1])]
    ends = (k for k, (_, line) in enumerate(lines) if re.match(r"\s*\[?[A-Za-z]{4}", line))
    if (held := next(ends, len(lines))) != count:
        cause = (
            "It is truncated: copy it again" if len(lines) == held < count else "Correct the count"
        )
        raise text.error(text.lines[start][0], f"{held} rows follow, expected {count}. {cause}.")
    return lines[:count]


def _parsed(text: Text, line: tuple[int, str], pattern: re.Pattern, expected: str) -> re.Match:
    if not (found := pattern.fullmatch(line[1])):
        raise text.error(line[0], f"found {line[1]!r:.60}, expected {expected}.")
    return found


def _elements(text: Text, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The simplices, the file's element that each came from, and those elements' regions."""
    lines = _section(text, "ElementList")
    parts = [_parsed(text, line, _ELEMENT, "an element such as 'c 1 2 3 4'") for line in lines]
    letters = np.array([part[1] for part in parts])
    pieces = []
    parents = []
    for letter in np.unique(letters).tolist():
        which = np.flatnonzero(letters == letter)
        shape = _SHAPES.get(letter)
        if shape is None or DIMENSION[shape] != nodes.shape[1]:
            raise text.error(
                lines[which[0]][0],
                f"the element type {letter!r} does not fill a {nodes.shape[1]}D body. Expected "
                "triangles, quadrilaterals, tetrahedra, wedges or voxels.",
            )
        rows = [Row(lines[k][0], parts[k][2].split()) for k in which]
        cells = text.matrix(rows, [max(len(rows[0].fields), CORNERS[shape])], "an element's nodes")
        text.require(rows, is_whole(cells, 1, len(nodes)), f"node numbers from 1 to {len(nodes)}")
        cells = cells[:, _ROUND[: CORNERS[shape]]] if letter in _ROW_BY_ROW else cells
        simplices, origins = split(shape, cells.astype(int) - 1)
        pieces.append(simplices)
        parents.append(which[origins])
    regions = np.array([int(part[3] or -1) for part in parts])
    return np.concatenate(pieces), np.concatenate(parents), regions


def _properties(text: Text, nodes: int, parents: np.ndarray) -> dict[str, Field]:
    start = _heading(text, r"ParameterList\]")
    end = _heading(text, "Data")
    if start is None:
        return {}
    if end is None:
        raise text.error(text.lines[start][0], "no line 'Data' follows. Check that it is whole.")
    stated = {"SIZE": "0", "PARAM1": "MUA", "PARAM2": "KAPPA", "PARAM3": "N"}
    for _, line in text.lines[start + 1 : end]:
        key, *value = line.upper().split()
        stated[key] = "".join(value)
    if stated["SIZE"] == "0":
        return {}
    at_nodes = not text.lines[start][1].strip().upper().endswith("E")
    count = nodes if at_nodes else parents.max() + 1
    names = [stated[f"PARAM{k}"] for k in (1, 2, 3)]
    if stated["SIZE"] != str(count) or names not in (["MUA", "KAPPA", "N"], ["MUA", "MUS", "N"]):
        raise text.error(
            text.lines[start][0],
            f"the list holds {stated['SIZE']} of {' '.join(names)}, expected {count} of MUA, KAPPA "
            "or MUS, and N. Write it so, or remove it to read the mesh alone.",
        )
    rows = [Row(k, line.split()) for k, line in _following(text, end, count)]
    mua, second, n = text.matrix(rows, [3], " ".join(names)).T
    # Toast++'s MUS is the reduced coefficient.
    musp = second if names[1] == "MUS" else reduced_scattering(mua, second)
    text.require(rows, (mua >= 0) & (musp >= 0) & (n > 0), "physical optical properties")
    columns = {"mua": mua, "musp": musp, "n": n}
    return {k: Field(v if at_nodes else v[parents], at_nodes) for k, v in columns.items()}
