"""The plane layers of tests/reference/layers.json as models, and our errors against them."""

import numpy as np

import otrecon as ot
from tests.forward.references import load

CASES = {case["id"]: case for case in load("layers")["cases"]}
CLEAR = ("head", "glass_slides")


def column(case, key):
    return np.array([layer[key] for layer in case["layers"]])


def line(separations, light="collimated", z=0, width=2):
    return ot.Probe([(0, 0, 0)], [(r, 0, z) for r in separations], width, light)


def model_and_medium(case, **settings):
    mesh = ot.Mesh.layers(column(case, "thickness"))
    medium = ot.Medium(*(column(case, key) for key in ("mua", "mus", "g", "n")))
    return ot.Model(mesh, line(case["separations"], case["light"]), **settings), medium


def reading_errors(case):
    """The worst share by which readings miss, beyond twice Monte Carlo's error; and the worst by
    which partial paths do, unless they are within 0.1 mm."""
    model, medium = model_and_medium(case)
    jacobian = model.jacobian(medium)
    readings = jacobian.readings[0]
    missed = abs(readings / case["readings"] - 1) - 2 * np.array(case["relative_error"])
    gap = abs(-jacobian.mua[0] / readings[:, None] - case["partial_path"])
    return max(missed.max(), 0), (gap * (gap > 0.1) / case["partial_path"]).max()


def broad_errors(case):
    """The worst shares by which the totals miss, the sinusoids, and the fluence by depth."""
    model, medium = model_and_medium(case)
    stripes = model.replace(probe=ot.Probe.sinusoids(case["spatial_frequencies"], case["light"]))
    solution = stripes.solve(medium)
    reflected = solution.readings[0, 0]
    totals = [
        reflected / case["reflected"],
        (solution.escaped[0] - reflected) / case["transmitted"],
    ]
    depths = (np.arange(10 * len(case["fluence_by_depth"])) + 0.5) / 20
    points = depths[:, None] * [0, 0, 1]
    fluence = solution.fluence_at(points)[0].reshape(-1, 10).mean(axis=1)
    # The reference leaves out light that is trapped in glass.
    counted = column(case, "mus")[model.mesh.locate(points[::10])] > 1e-3
    ratios = (
        np.array(totals),
        solution.readings[:, 0] / case["pattern_reflectance"],
        (fluence / case["fluence_by_depth"])[counted],
    )
    return [abs(ratio - 1).max() for ratio in ratios]


def gates_that_agree(case, within):
    """For each gate above 1% of its peak: whether it is `within` that, plus twice its error."""
    model, medium = model_and_medium(case, gates_ns=0.05 * np.arange(61))
    right = np.array(case["gates"])
    counted = right > 0.01 * right.max(axis=1, keepdims=True)
    allowed = right * (within + 2 * np.array(case["gates_relative_error"]))
    return (abs(np.asarray(model(medium))[0] - right) <= allowed)[counted]


def correlation_errors(case):
    """The most by which g1 misses at each separation."""
    correlation = ot.Correlation(*model_and_medium(case), 785, case["lags_s"])
    return abs(correlation(column(case, "flow"))[0] - np.array(case["g1"])).max(axis=1)


def as_voxels(case, separations):
    """The case on 2 mm cells: its model and medium, and the layer of each cell."""
    layers, medium = model_and_medium(case)
    mesh = ot.Mesh.block((70, 42, column(case, "thickness").sum()), 2)
    own = layers.mesh.locate(mesh.centers)
    detectors = [(19 + r, 21, 0) for r in separations]
    model = ot.Model(mesh, ot.Probe([(19, 21, 0)], detectors, light=case["light"]))
    return model, ot.Medium(medium.mua[own], medium.mus[own], medium.g[own], medium.n[0]), own


def head_correlation_error():
    """The most by which g1 misses on 2 mm cells, from 8 mm on."""
    case = CASES["head"]
    model, medium, own = as_voxels(case, case["separations"][3:])
    correlation = ot.Correlation(model, medium, 785, case["lags_s"])
    return abs(correlation(column(case, "flow")[own])[0] - np.array(case["g1"][3:])).max()
