"""Seeded random problems of the kinds that users bring, and what makes their images wrong."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np

import otrecon as ot
from tests.inverse.cases import centroid

CELL = {2: 3.0, 3: 4.0}
FINER = 0.6
DIRECTIONS = {2: 12, 3: 24}
LOW = 0.5  # sensitivity below which a place counts as flagged
READINGS = {(30, 600): 0.7, (600, 2500): 0.22, (2500, 12_000): 0.08}
CHANGES = {"one": 0.5, "several": 0.25, "uniform": 0.125, "none": 0.125}
UNKNOWNS = {"mua": 0.5, "mua and mus": 0.2, "chromophores": 0.3}
PRIORS = {"default": 0.7, "true labels": 0.15, "partly wrong labels": 0.15}
MISTAKES = {
    "none": 0.25,
    "none, with a region": 0.1,
    "none, with loose gains fitted": 0.1,
    "wrong region": 0.1,
    "moved optodes": 0.125,
    "background": 0.1,
    "no reference": 0.125,
    "drifting gains": 0.1,
}
# Haemoglobin in 1/(mm mM), from Prahl's compilation.
WAVELENGTHS = np.array([690, 830, 750, 785])
EXTINCTION = {"HbO": [0.0636, 0.2243, 0.1193, 0.1693], "Hb": [0.4726, 0.1596, 0.3236, 0.225]}


@dataclass
class Body:
    """`mesh(cell)` draws it. Optodes lie at `place(coordinates)`, in mm along its wall."""

    mesh: object
    place: object
    sources: np.ndarray
    detectors: np.ndarray
    low: tuple
    high: tuple
    longest: float = np.inf


def ring(outline, count):
    closed = np.vstack([outline, outline[:1]])
    arc = np.r_[0, np.cumsum(np.linalg.norm(np.diff(closed, axis=0), axis=1))]

    def place(along):
        return np.column_stack([np.interp(along[:, 0] % arc[-1], arc, axis) for axis in closed.T])

    steps = arc[-1] * np.arange(2 * count)[:, None] / (2 * count)
    return place, steps[::2], steps[1::2], outline.min(axis=0), outline.max(axis=0)


def disc(random, count):
    radius = random.uniform(22, 32)
    turn = np.linspace(0, 2 * np.pi, 720, endpoint=False)
    optodes = ring(radius * np.c_[np.cos(turn), np.sin(turn)], count)
    return Body(lambda cell: ot.Mesh.disc(radius, cell), *optodes)


def polygon(random, count):
    corners = random.integers(5, 9)
    turn = 2 * np.pi * (np.arange(corners) + random.uniform(-0.2, 0.2, corners)) / corners
    outline = random.uniform(24, 32, (corners, 1)) * np.c_[1.2 * np.cos(turn), 0.9 * np.sin(turn)]
    return Body(lambda cell: ot.Mesh.polygon(outline, cell), *ring(outline, count))


def on_faces(along):
    """The last column is the height of the face, which does not slip."""
    return along


def reflectance(random, count):
    width = random.uniform(70, 90)
    x = np.linspace(10, width - 10, 2 * round(1.2 * count))
    optodes = np.c_[x, 0 * x + 33]
    reach = (15, 8), (width - 15, 33)
    faces = optodes[::2], optodes[1::2]
    return Body(lambda cell: ot.Mesh.rectangle((width, 33), cell), on_faces, *faces, *reach, 45)


def transmission(random, count):
    size = width, height = random.uniform(60, 85), random.uniform(25, 40)
    x = np.linspace(10, width - 10, count)
    faces = np.c_[x, 0 * x], np.c_[x, 0 * x + height]
    reach = (10, 0), (width - 10, height)
    return Body(lambda cell: ot.Mesh.rectangle(size, cell), on_faces, *faces, *reach)


def block(random, count):
    """Lit from above, and read from above or from below."""
    width, height = random.uniform(46, 54), random.uniform(22, 28)
    through = random.random() < 0.6
    side = max(3, round(np.sqrt(count))) if through else round(np.sqrt(2 * count) / 2) * 2 + 1
    steps = np.linspace(8, width - 8, side)
    grid = np.stack(np.meshgrid(steps, steps, [height]), axis=-1).reshape(-1, 3)
    faces = (grid, grid * [1, 1, 0]) if through else (grid[::2], grid[1::2])
    reach = (9, 9, 0), (width - 9, width - 9, height)
    size = width, width, height
    return Body(lambda cell: ot.Mesh.block(size, cell), on_faces, *faces, *reach, 45)


def cylinder(random, count):
    radius = random.uniform(17, 20)
    heights = np.linspace(-8, 8, 2 + (count > 12) + (count > 30))
    around = 2 * max(4, round(count / len(heights)))
    arc, z = np.meshgrid(2 * np.pi * radius * np.arange(around) / around, heights)
    optodes = np.c_[arc.ravel(), z.ravel()]

    def place(along):
        turn = along[:, 0] / radius
        return np.c_[radius * np.cos(turn), radius * np.sin(turn), along[:, 1]]

    reach = (-radius, -radius, -8), (radius, radius, 8)
    faces = optodes[::2], optodes[1::2]
    return Body(lambda cell: ot.Mesh.cylinder(radius, 30, cell), place, *faces, *reach)


BODIES = (disc, block, polygon, block, reflectance, cylinder, transmission, block)


class Case:
    """One random problem. `simulate` may be replaced, to keep its readings."""

    def __init__(self, seed):
        self.seed = seed
        self.random = np.random.default_rng(seed)
        self.change, self.unknowns, self.prior, self.mistake = (
            self.one_of(odds) for odds in (CHANGES, UNKNOWNS, PRIORS, MISTAKES)
        )
        self._draw_instrument()
        self._draw_change()
        self._draw_mistake()
        if not self.targets or self.roi is not None:
            self.prior = "default"
        self.labels = self._draw_labels()

    def one_of(self, odds):
        return list(odds)[self.random.choice(len(odds), p=list(odds.values()))]

    def between(self, low, high):
        return float(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def within(self, center, radius):
        return np.linalg.norm(self.mesh.centers - center, axis=1) <= radius

    def _draw_instrument(self):
        readings = self.between(*self.one_of(READINGS))
        self.colours = int(self.random.integers(2, 5)) if self.unknowns == "chromophores" else 1
        if readings > 3000 * self.colours:
            self.unknowns, self.colours = "chromophores", int(np.ceil(readings / 3000))
        make = BODIES[self.seed % len(BODIES)]
        self.kind = make.__name__
        self.body = body = make(self.random, max(7, round(np.sqrt(readings / self.colours))))
        self.dim = len(body.low)
        self.mesh = body.mesh(CELL[self.dim])
        self.probe = ot.Probe(body.place(body.sources), body.place(body.detectors))
        self.frequency = 200 * (self.unknowns == "mua and mus")
        lengths = np.linalg.norm(self.probe.sources[:, None] - self.probe.detectors, axis=2)
        # As the manual advises, pairs lie at least three cells apart.
        self.used = (lengths >= 3 * CELL[self.dim]) & (lengths <= body.longest)
        self.readings = self.colours * int(self.used.sum())

    def _draw_change(self):
        random, body = self.random, self.body
        self.mua, self.mus = self.between(0.005, 0.02), self.between(0.7, 1.4)
        self.index = float(random.choice([1, 1.4]))
        self.size = self.between(0.01, 1 if self.change == "uniform" else 9)
        # No method tells a change from none once it is lost in the noise wherever it lies.
        self.noise = self.between(0.0005, min(0.05, self.size / 10))
        self.level = (1 + self.size) ** random.choice([1, -1]) if self.change == "uniform" else 1
        self.targets = []
        count = {"one": 1, "several": random.integers(2, 4)}.get(self.change, 0)
        for _ in range(300):
            center, radius = random.uniform(body.low, body.high), random.uniform(5, 8)
            rim = center + radius * np.vstack([np.eye(self.dim), -np.eye(self.dim)])
            apart = all(np.linalg.norm(center - c) > radius + r + 6 for c, r, _ in self.targets)
            if len(self.targets) < count and apart and (self.mesh.locate(rim) >= 0).all():
                factor = (1 + self.size * random.uniform(0.7, 1)) ** random.choice([1, 1, -1])
                self.targets.append((center, radius, factor))

    def _draw_mistake(self):
        random, body = self.random, self.body
        self.guess, self.roi, self.moved, self.gains = (1, 1), None, self.probe, 1
        if self.mistake == "background":
            self.guess = random.choice([0.7, 1.3], 2)
        elif "gains" in self.mistake:
            drifts = (random.normal(size=len(at)) for at in (body.sources, body.detectors))
            self.gains = np.exp(self.between(0.01, 0.1) * np.add.outer(*drifts))
        elif self.mistake == "moved optodes":
            along = np.r_[np.ones(self.dim - 1), 0][: body.sources.shape[1]]
            slip = random.uniform(0.3, 1) * along
            ends = body.sources, body.detectors
            self.moved = ot.Probe(
                *(body.place(at + slip * random.normal(size=at.shape)) for at in ends)
            )
        elif self.mistake == "none, with a region" and self.targets:
            self.roi = np.any([self.within(c, r + 7) for c, r, _ in self.targets], axis=0)
        elif self.mistake == "wrong region" and self.targets:
            center, radius, _ = self.targets[0]
            distances = np.linalg.norm(self.mesh.centers - center, axis=1)
            nearest = np.abs(distances - radius * random.uniform(1.5, 3)).argmin()
            self.roi = self.within(self.mesh.centers[nearest], 1.4 * radius)
        elif "region" in self.mistake:
            self.mistake = "none"

    def _draw_labels(self):
        """Partly wrong ones lie half a radius off, and outline something that is not there."""
        labels = np.zeros(len(self.mesh.volumes), int)
        wrong = self.prior == "partly wrong labels"
        if wrong:
            labels[self.within(self.random.uniform(self.body.low, self.body.high), 6)] = -1
        for k, (center, radius, _) in enumerate(self.targets):
            direction = self.random.normal(size=self.dim)
            shift = wrong * radius / 2 * direction / np.linalg.norm(direction)
            labels[self.within(center + shift, radius)] = k + 1
        return labels

    @property
    def model_is_right(self):
        return self.mistake.startswith("none")

    def factor(self, mesh):
        """The true absorption over the background's, in each cell."""

        def at(*axes):
            points = np.stack(axes, axis=-1)
            rises = [
                (f - 1) * (np.linalg.norm(points - c, axis=-1) <= r) for c, r, f in self.targets
            ]
            return self.level + sum(rises)

        return mesh.average(at)

    def spectra(self, absorption, scattering):
        extinction = {name: row[: self.colours] for name, row in EXTINCTION.items()}
        blood = {"HbO": 4 * self.mua * absorption, "Hb": 1.5 * self.mua * absorption}
        amplitude = 0.8 * self.mus * scattering
        return ot.Chromophores(
            WAVELENGTHS[: self.colours], extinction, blood, scatter_amplitude=amplitude
        )

    def media(self, absorption=1, scattering=1):
        """The background at each wavelength, times these factors."""
        if self.colours > 1:
            return self.spectra(absorption, scattering).media(n=self.index)
        return [ot.Medium(self.mua * absorption, self.mus * scattering, n=self.index)]

    def model(self, mesh, probe):
        return ot.Model(mesh, probe, DIRECTIONS[self.dim], self.frequency, split=False)

    def simulate(self):
        """Exact data and reference `(2, wavelengths, sources, detectors)`, from a finer mesh."""
        fine = self.body.mesh(FINER * CELL[self.dim])
        factor = self.factor(fine)
        truth = self.media(factor, factor ** (0.25 * (self.unknowns == "mua and mus")))
        scans = (self.model(fine, self.moved), truth), (self.model(fine, self.probe), self.media())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ot.ResolutionWarning)
            blank = self.media()[0]
            return np.array([list(map(model.adapted(blank), media)) for model, media in scans])

    @cached_property
    def scans(self):
        phase = {"phase_noise": np.degrees(self.noise)} if self.frequency else {}
        exact = np.where(self.used, self.simulate(), 1)
        noisy = ot.add_noise(exact, self.noise, seed=self.seed, **phase)
        noisy[0] *= self.gains
        noisy = np.where(self.used, noisy, np.nan)
        return noisy if self.colours > 1 else noisy[:, 0]

    def reconstruct(self, **options):
        """The result, and whether it came with a warning or unconverged."""
        data, reference = self.scans
        initial = self.media(*self.guess)
        options |= {"roi": self.roi, "progress": False, "fit_gains": "fitted" in self.mistake}
        options["reference"] = None if self.mistake == "no reference" else reference
        if self.colours > 1:
            options["parameters"] = self.spectra(*self.guess)
        else:
            initial = initial[0]
        if self.unknowns == "mua and mus":
            options["unknowns"] = "mua", "mus"
        if self.prior != "default":
            options["regularizer"] = ot.Smoothness(labels=self.labels)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = ot.reconstruct(self.model(self.mesh, self.probe), data, initial, **options)
        warned = any(issubclass(each.category, ot.DataWarning) for each in caught)
        return result, warned or not result.converged

    def faults(self, result):
        """The cells at which the image is wrong: a missed target's, or a false one's."""
        mesh, faults, peaks = self.mesh, [], []
        image = np.log(result.medium.mua / result.initial.mua / self.level)
        clear = np.ones(len(image), bool)
        distances = np.array([np.linalg.norm(mesh.centers - c, axis=1) for c, _, _ in self.targets])
        for k, (center, radius, factor) in enumerate(self.targets):
            own = (distances.argmin(axis=0) == k) * image / np.log(factor)
            if own.max() < 0.1 or np.linalg.norm(centroid(mesh, own) - center) > radius:
                faults.append(distances[k].argmin())
            else:
                peaks.append(own.max() * abs(np.log(factor)))
            clear &= distances[k] > 2 * radius
        # Without a target to compare with, a false one counts from half of the drawn size.
        strong = min(peaks, default=np.log1p(self.size) / 2)
        if np.abs(image[clear]).max(initial=0) >= strong:
            faults.append(np.argmax(np.abs(image) * clear))
        return np.array(faults, int)

    def is_blind(self, result, cells):
        """Whether sensitivity is low in all these cells. Its zero outside a region is no excuse."""
        inside = self.roi is None or self.roi[cells].all()
        known = result.sensitivity is not None
        return bool(known and inside and (result.sensitivity[cells] < LOW).all())
