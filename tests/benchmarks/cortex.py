"""`BrainImager` on public data: `python -m tests.benchmarks.cortex [PART ...]`.

The files are sought as for `heads`. The solves are kept in the folder that OTRECON_KEEP names, if
it is set.
"""

import os
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import sparse, stats
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

import otrecon as ot
from otrecon.anatomy.wrapping import wrap
from otrecon.brain.cleaning import filtered
from otrecon.cli import main as command
from tests.benchmarks.harness import row, run, table
from tests.benchmarks.heads import SHARED

TAPPING = SHARED / "data/finger_tapping/uNTS_FingerTap_Subj01.nirs"
WAVELENGTHS = (750, 850)
SPECTRA = np.array([ot.Extinction.standard().of(["HbO", "HbR"], x, per="µM") for x in WAVELENGTHS])
# Colin27's own, in MNI's frame, as MNE has them.
LANDMARKS = {
    "Nz": (0, 86.8, -40),
    "Iz": (0, -118.6, -23.1),
    "LPA": (-86.1, -20, -48),
    "RPA": (85.8, -20, -48),
    "Cz": (0.4, -9.2, 100.2),
}
# In mm from the cap's middle. Defaults were chosen on other sites, and other seeds.
SITES = [(0, 0), (-22, -20), (20, -23), (-19, 21), (23, 18), (-25, 3), (24, -4), (3, 24), (-4, -25)]
SITES += [(10, 9)]
TIMES = np.arange(0, 630, 0.2)
ONSETS = np.arange(20, 600, 30) + np.resize([0, 2, -1.6, 1, -2.4], 20)


def kept(name, make):
    if not os.environ.get("OTRECON_KEEP"):
        return make()
    path = Path(os.environ["OTRECON_KEEP"], f"{name}.npz")
    if not path.exists():
        ot.save(path, make())
    return ot.load(path)


class Subject:
    """Colin27 with clear fluid, on finer cells, under 7 × 7 optodes 13 mm apart round C3."""

    def __init__(self):
        affine = np.eye(4)
        affine[:3, 3] = -90, -126, -72
        head = self.head = ot.read_anatomy(
            SHARED / "data/mcx_volumes/colin27_v3.mat", affine=affine
        )
        grid = 13.0 * (np.argwhere(np.ones((7, 7))) - 3)
        links = np.argwhere(np.triu(cdist(grid, grid) < 19, 1))
        aims = head.surface.project(np.array([(-65.4, -11.6, 64.4), (-60.2, 22.7, 55.5)]))
        anchors = np.array([(0, 0), (0, np.linalg.norm(aims[1] - aims[0]))])
        self.optodes = wrap(head.surface, grid, anchors, aims, links)[0]
        self.grid = grid
        self.sources = self.optodes[::2]
        self.detectors = self.optodes[1::2]
        self.separations = cdist(self.sources, self.detectors)
        self.near = self.separations <= 45
        self.mesh = head.mesh(2.5, self.optodes, 35)
        self.paths = kept("colin-paths", lambda: np.array([self._paths(x) for x in WAVELENGTHS]))
        self.grey = head.share(self.mesh, 4)
        self.scalp = head.share(self.mesh, 1)
        self.depth = head.depth(self.mesh.centers)

    def _paths(self, nm):
        """Not the atlas's values: the scalp absorbs more, and the brain scatters more."""
        names = dict(enumerate(["scalp", "skull", "fluid", "grey", "white", "air"], 1))
        media = {k: ot.tissue(name, nm) for k, name in names.items()}
        media[1] = media[1].replace(mua=1.15 * media[1].mua)
        media[3] = media[3].replace(mus=0.01)
        media[4] = media[4].replace(mus=1.3 * media[4].mus)
        model = ot.Model(self.mesh, ot.Probe(self.sources, self.detectors), split=False)
        light = model.linearize(self.head.medium(self.mesh, media))
        slopes = light.rows("mua", self.near, np.ones(len(self.mesh.volumes), bool))
        return (-slopes / light.readings[self.near][:, None]).astype(np.float32)

    def activation(self, site):
        """`(cells,)`, the grey matter within 7 mm of the nearest to a point of the scalp."""
        weights = np.exp(-np.sum((self.grid - site) ** 2, axis=1) / 10**2)
        above = self.head.surface.project(np.average(self.optodes, 0, weights)[None])
        gaps = np.linalg.norm(self.mesh.centers - above, axis=1)
        middle = self.mesh.centers[np.where(self.grey > 0.5, gaps, np.inf).argmin()]
        return self.grey * (np.linalg.norm(self.mesh.centers - middle, axis=1) <= 7)

    def patchy(self, random, size):
        """`(cells,)`, about 1 ± 0.5 in the scalp, in patches of about `size` mm."""
        waves = random.normal(size=(30, 3)) / size
        phases = self.mesh.centers @ waves.T + random.uniform(0, 2 * np.pi, 30)
        return self.scalp * (1 + 0.5 * np.cos(phases).sum(axis=1) / np.sqrt(15))

    def recording(self, activation, seed, scalp=3.0, size=12.0):
        """Twenty trials of 10 s, digitised in a frame of its own."""
        random = np.random.default_rng(seed)

        def density(field, blood):
            return (SPECTRA @ blood)[:, None] * (self.paths @ field.astype(np.float32))

        def task(delay):
            since = TIMES[:, None] - ONSETS
            return (stats.gamma.cdf(since, delay) - stats.gamma.cdf(since - 10, delay)).sum(axis=1)

        def wave(hertz):
            wander = np.cumsum(random.normal(size=len(TIMES))) * np.sqrt(hertz) / 8
            return np.sin(2 * np.pi * hertz * TIMES + wander)

        brain = density(activation, (20, -6))
        skin = density(self.patchy(random, size), (1, -0.1))
        parts = [(task(6), brain), (task(5), skin * scalp * abs(brain).max() / abs(skin).max())]
        for hertz, amount in ((1.1, 0.3), (0.25, 0.1), (0.1, 0.2)):
            everywhere = self.patchy(random, size) + self.grey
            parts.append((wave(hertz), density(everywhere, (amount, 0.1 * amount))))
        densities = sum(course[:, None, None] * pattern for course, pattern in parts)
        # Shot noise grows with distance, and each channel drifts.
        level = 1e-3 * np.exp((self.separations[self.near] - 13) / 12)
        densities += level * random.normal(size=densities.shape)
        densities += np.cumsum(2e-4 * random.normal(size=densities.shape), axis=0)
        readings = np.full((len(TIMES), len(WAVELENGTHS), *self.near.shape), np.nan)
        readings[:, :, self.near] = np.exp(-densities)

        def digitised(points):
            return Rotation.from_rotvec([0.3, -0.5, 1]).apply(points) + 40

        return ot.Recording(
            readings,
            TIMES,
            WAVELENGTHS,
            digitised(self.sources),
            digitised(self.detectors),
            landmarks={name: digitised(point) for name, point in LANDMARKS.items()},
            stimuli={"task": ONSETS},
            durations={"task": np.full(len(ONSETS), 10.0)},
        )

    def judge(self, activation, mesh, image):
        """The error along the scalp of the centroid above half the peak, and whether any of that
        lies over 20 mm from the truth along the scalp, or any dip is as deep."""
        truth = np.average(self.mesh.centers, 0, activation * self.mesh.volumes)
        normal = self.head.surface.project(truth[None])[0] - truth
        normal /= np.linalg.norm(normal)
        offsets = mesh.centers - truth
        offsets -= np.outer(offsets @ normal, normal)
        spot = image > image.max() / 2
        error = np.linalg.norm(np.average(offsets[spot], 0, image[spot]))
        is_far = np.linalg.norm(offsets[spot], axis=1).max() > 20
        return error, is_far or -image.min() > image.max() / 2


def tikhonov(imager, recording, span, only_cortex):
    """The usual way: regress each pair on the mean of the short ones, average, and invert with
    Tikhonov's 0.01 and a spatial weight of 0.1, as NeuroDOT does."""
    cleaned = filtered(recording, (0.01, 0.5))
    logs = np.log(cleaned.channels.samples).reshape(len(TIMES), len(WAVELENGTHS), -1)
    logs -= logs.mean(axis=0)
    short = logs[:, :, imager.cap.separations < 16].mean(axis=2, keepdims=True)
    logs -= short * (short * logs).sum(axis=0) / (short**2).sum(axis=0)
    channels = cleaned.channels.with_samples(np.exp(logs).reshape(len(TIMES), -1))
    average = replace(cleaned, channels=channels).block_average()
    changes = -np.log(average.mean(span) / average.mean((-5, 0)))[:, *imager.cap.pairs.T]
    images = []
    for paths, change in zip(imager.cap.paths, changes, strict=True):
        slopes = (paths @ sparse.diags_array(1.0 * (imager.cortex | (not only_cortex)))).toarray()
        power = np.sum(slopes**2, axis=0)
        weighted = slopes / (power + 0.1 * power.max())
        gram = weighted @ slopes.T
        gram += 0.01 * np.linalg.norm(gram, 2) * np.eye(len(gram))
        images.append(weighted.T @ np.linalg.solve(gram, change))
    return np.linalg.solve(SPECTRA, images)[0] * imager.cortex


def simulated():
    subject = Subject()
    table(
        "Colin27 imaged on the atlas: error along the scalp in mm, * with a false spot",
        *("Site", "Depth", "BrainImager", "Significant", "Tikhonov", "Tikhonov, cortex only"),
    )
    imager = None
    found = []
    for seed, site in enumerate(SITES):
        activation = subject.activation(site)
        recording = subject.recording(activation, seed)
        imager = imager or kept("colin", lambda r=recording: ot.BrainImager(r, progress=False))
        series = imager(recording)
        usual = [tikhonov(imager, recording, (5, 15), only) for only in (False, True)]
        found.append(
            [subject.judge(activation, imager.mesh, x) for x in (series.maps["HbO"], *usual)]
        )
        ours, *theirs = (f"{error:.1f}{'*' * int(false)}" for error, false in found[-1])
        is_significant = series.significant["HbO"][series.maps["HbO"].argmax()]
        row(site, np.average(subject.depth, weights=activation), ours, is_significant, *theirs)
    errors, false = np.array(found).T
    medians = np.median(errors, axis=1)
    row("Median", "", medians[0], "", *medians[1:])
    assert medians[0] < 6 and medians[0] <= medians[1:].min() and false[0].sum() <= 1


def tapping():
    recording = ot.read_recording(TAPPING)
    imager = kept("tapping", lambda: ot.BrainImager(recording, progress=False))
    series = imager(recording)
    print(series)
    oxy, deoxy = (next(p for p in series.peaks if p.quantity == name) for name in ("HbO", "HbR"))
    assert oxy.change > 0 > deoxy.change and max(oxy.p, deoxy.p) <= 0.05
    assert np.linalg.norm(oxy.position - (-40, -22, 58)) < 15  # the right hand's area

    spots = 0
    for seed in range(40):
        onsets = np.random.default_rng(seed).uniform(5, recording.times[-1] - 20, 20)
        chance = imager(replace(recording, stimuli={"1": onsets}))
        spots += any(mask.any() for mask in chance.significant.values())
    table("Random onsets", "Draws", "With a significant spot")
    row(40, spots)
    assert spots <= 5


def speed():
    """From the file to the folder of results. The atlas is cached, but not yet read."""
    ot.atlas()
    ot.atlas.cache_clear()
    table("The finger tapping", "What", "Seconds")
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        assert (
            command(["reconstruct", str(TAPPING), "-o", folder, "--imager", f"{folder}/i.npz"]) == 0
        )
        first = time.perf_counter() - start
        imager = ot.load(f"{folder}/i.npz")
    start = time.perf_counter()
    imager(ot.read_recording(TAPPING))
    further = time.perf_counter() - start
    row("The command, with its picture and files", first)
    row("A further recording, on a loaded imager", further)
    assert further < first / 10


def main():
    if not (SHARED / "data").is_dir():
        return print(f"Skipped: the public data are not in {SHARED}.")
    warnings.simplefilter("ignore", ot.ResolutionWarning)
    run(tapping, simulated, speed, names=sys.argv[1:])


if __name__ == "__main__":
    main()
