"""One run of a study: simulate on a finer mesh, add noise, reconstruct, score."""

import hashlib
import json
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

import inverse
from forward.medium import Medium
from forward.mesh import Mesh, as_mask
from forward.model import Model
from forward.probe import Probe
from forward.support.errors import InputError
from inverse.result import Result
from inverse.unknowns.blood import SATURATION, TOTAL
from inverse.unknowns.choices import Chromophores, starting_fields
from otrecon._version import __version__
from otrecon.io.codec import encode
from otrecon.io.offline import storable
from otrecon.io.store import load, save
from otrecon.noise import add_noise, additive_noise
from otrecon.phantoms import Inclusion, Tumour
from otrecon.scores import score
from otrecon.study.own import Own, is_phantom, opened, recorded
from otrecon.study.schema import PHANTOMS, Settings, is_tumour

Tissue = Medium | Chromophores


def fingerprint(*parts: Any) -> str:
    """A file name for what `parts` determine in this release."""
    return digest(__version__, *parts)


def digest(*parts: Any) -> str:
    """A short hash of JSON values and arrays."""
    text = json.dumps(parts, sort_keys=True, default=_spelt)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _spelt(value: Own | np.ndarray) -> str:
    return value.key if isinstance(value, Own) else value.tobytes().hex()


def arguments_digest(arguments: dict[str, Any]) -> str:
    """A short hash of a model's arguments, or of some of them."""
    arrays: dict[str, np.ndarray] = {}
    header = encode(storable(arguments), "model", arrays)
    return digest(header, arrays)


class Case:
    """The objects that resolved settings describe. Making them solves nothing."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        model = dict(settings["model"])
        data = settings["data"]
        self.phantom = _phantom(opened(settings["phantom"]))
        self.wavelengths = model.pop("wavelengths", None)
        cell = model.pop("cell")
        edge = model.pop("boundary_cell")
        refine = data["refine"]
        self.mesh = self._mesh(cell, edge)
        self.fine_mesh = self._mesh(cell / refine, edge and edge / refine)
        self.model = Model(self.mesh, self._probe(opened(settings["probe"])), **model)
        finer = {key: data[key] for key in ("directions", "angular") if data[key] is not None}
        self.fine_model = self.model.replace(mesh=self.fine_mesh, engine="nested", **finer)
        self.truth = self.tissue(self.fine_mesh)
        self.background = self.tissue(self.fine_mesh, background=True)
        self.initial = self.tissue(self.mesh, background=True)
        if settings["reconstruction"]["initial"] == "uniform":
            labels = self._part("labels", 'reconstruction.initial = "uniform"')(self.mesh)
            self.initial = _uniform(self.initial, int(np.argmin(labels)))
        self.roi = self._region(settings["reconstruction"]["roi"])

    def _part(self, name: str, need: str) -> Any:
        """What only some phantoms have."""
        if not hasattr(self.phantom, name):
            raise InputError(f"{need} needs a phantom with `{name}`, as phantoms.breast has.")
        return getattr(self.phantom, name)

    def _mesh(self, cell: float, edge: float | None) -> Mesh:
        return self.phantom.mesh(cell, boundary_cell=edge) if edge else self.phantom.mesh(cell)

    def _probe(self, given: Any) -> Probe:
        if isinstance(given, dict):
            return self._part("probe", "A study without its own Probe")(**given)
        probe = given(self.mesh) if callable(given) else given
        if not isinstance(probe, Probe):
            raise InputError(f"The function for probe returned {probe!r:.60}; expected a Probe.")
        return probe

    def tissue(self, mesh: Mesh, background: bool = False) -> Tissue:
        """The phantom on a mesh: a medium, or its chromophores at the study's wavelengths."""
        if self.wavelengths is None:
            return self.phantom.background(mesh) if background else self.phantom.medium(mesh)
        chromophores = self._part("chromophores", "model.wavelengths")
        return chromophores(mesh, self.wavelengths, background=background)

    def _media(self, tissue: Tissue, mesh: Mesh) -> tuple[Medium, ...]:
        """A medium for each wavelength."""
        if isinstance(tissue, Medium):
            return (tissue,)
        plain = self.phantom.background(mesh)
        return tissue.media(g=plain.g, n=plain.n)

    def made(self) -> str | None:
        """A hash of what a phantom or a probe of the user's gave, which may come from a file."""
        owned = (self.settings["phantom"]["kind"], self.settings["probe"])
        if not any(isinstance(item, Own) for item in owned):
            return None
        start = [vars(medium) for medium in self._media(self.initial, self.mesh)]
        return digest(self.stages(), self.mesh.points, start, self.roi)

    def check(self) -> None:
        """Raise now what would otherwise end the study midway."""
        refine = self.settings["data"]["refine"]
        if refine != 1 and len(self.fine_mesh.cells) <= len(self.mesh.cells):
            raise InputError(
                f"data.refine is {refine:g}, which makes {self.fine_mesh} no finer than the "
                f"model's {self.mesh}. Raise it, or write 1 to simulate on the model's own mesh."
            )
        method = self.settings["reconstruction"]
        if self.wavelengths is None and set(method["unknowns"]) - {"mua", "mus"}:
            raise InputError(
                f"reconstruction.unknowns is {method['unknowns']}. Set model.wavelengths, or fit "
                "mua and mus."
            )
        if self.wavelengths is not None and method["roi"] == "proposed":
            raise InputError("A region is proposed at one wavelength. Choose another roi.")
        made = self.made()
        if made and made != Case(self.settings).made():
            raise InputError(
                "The phantom or the probe comes out differently each time, so a run would be "
                "scored against another truth than it measured. Give its function a seed."
            )
        for model in (self.model, self.fine_model):
            model.prepare()

    def _region(self, roi: Any) -> np.ndarray | None:
        if roi in ("whole", "proposed"):
            return None
        if roi == "inclusions":
            inclusions = self._part("inclusions", 'reconstruction.roi = "inclusions"')
            circles = [(item.center, 2 * item.radius) for item in inclusions]
        else:
            circles = [(roi["center"], roi["radius"])]
        mask = np.zeros(len(self.mesh.cells), bool)
        for center, radius in circles:
            mask |= self.mesh.circle(center, radius)
        return as_mask(self.mesh, mask, "reconstruction.roi")

    def stages(self) -> dict[str, str]:
        """The offline stages that this run needs, with the name of each in a cache."""
        background = self._media(self.background, self.fine_mesh)
        truth = self._media(self.truth, self.fine_mesh)
        stages = {"data": _key(self.fine_model, background, *map(vars, truth))}
        if self.settings["data"]["reference"]:
            stages["reference"] = _key(self.fine_model, background, None)
        if not isinstance(self.initial, Medium):
            # Even one wavelength gives readings another shape than a plain run's.
            return {name: fingerprint(key, "spectral") for name, key in stages.items()}
        if self.roi is not None:
            stages["restricted"] = _key(self.model, (self.initial,), self.roi)
        return stages

    def stage(self, name: str, cache: Path, shared: bool = False) -> Any:
        """An offline stage, from the cache if it is there and whole."""
        path = cache / f"{self.stages()[name]}.npz"
        with suppress(InputError):
            return load(path)
        value: Any
        if name == "restricted":
            (initial,) = self._media(self.initial, self.mesh)
            value = self.model.restrict(initial, np.asarray(self.roi))
        else:
            value = self._readings(self.truth if name == "data" else self.background)
        # A restricted model is large, and worth its disk space only if other runs use it.
        if shared or name != "restricted":
            save(path, value)
        return value

    def _readings(self, tissue: Tissue) -> np.ndarray:
        """Without noise. Chromophores give them a leading axis of wavelengths."""
        backgrounds = self._media(self.background, self.fine_mesh)
        media = self._media(tissue, self.fine_mesh)
        # With the same degrees for both, data and reference differ only by the inclusions.
        readings = [
            np.asarray(self.fine_model.adapted(background)(medium))
            for background, medium in zip(backgrounds, media, strict=True)
        ]
        return readings[0] if isinstance(tissue, Medium) else np.array(readings)

    def reconstruct(self, cache: Path) -> Result:
        """Measure the phantom, and image it."""
        noise = dict(self.settings["noise"])
        noise["seed"] = np.random.default_rng(noise["seed"])
        if not self.model.frequency_mhz:
            noise["phase_noise"] = None
        data = add_noise(self.stage("data", cache), **noise)
        method = opened(self.settings["reconstruction"])
        given = {k: v for k, v in method.items() if v is not None}
        options = {k: v for k, v in given.items() if k not in ("roi", "initial")}
        if options["noise"] == "known":
            options |= _known_noise(data, noise)
        if self.settings["data"]["reference"]:
            options["reference"] = add_noise(self.stage("reference", cache), **noise)

        model = self.model
        initial: Any = self.initial
        if isinstance(initial, Chromophores):
            options |= {"parameters": initial, "roi": self.roi}
            initial = self._media(initial, self.mesh)
        elif self.roi is not None:
            model = self.stage("restricted", cache)
        if given["roi"] == "proposed":
            shared = ("unknowns", "noise", "phase_noise", "reference", "fit_gains", "robust")
            known = {key: options[key] for key in shared if key in options}
            options["roi"] = inverse.propose_region(model, data, initial, **known)
        result = inverse.reconstruct(model, data, initial, progress=False, **options)
        if result.interrupted:
            raise KeyboardInterrupt  # Half a run must not pass for a finished one.
        return replace(result, settings=result.settings | {"study": recorded(self.settings)})

    def scores(self, result: Result) -> dict[str, float]:
        """The scores of each fitted quantity, by their column in the table."""
        columns: dict[str, float] = {}
        for quantity in self.quantities(result):
            scores = score(
                result,
                self.truth,
                truth_mesh=self.fine_mesh,
                background=self.background,
                quantity=quantity,
            )
            prefix = "" if quantity == "mua" else f"{quantity}_"
            columns |= {prefix + name: value for name, value in asdict(scores).items()}
        return columns

    def quantities(self, result: Result) -> list[str]:
        """What was fitted, after the total haemoglobin and the saturation of a spectral fit."""
        if isinstance(self.initial, Medium):
            return [name for name in ("mua", "mus") if name in result.unknowns]
        derived = [name for name in (TOTAL, SATURATION) if name in result.quantities]
        fitted = [name for name in starting_fields(self.initial) if name in result.parameters]
        return derived + fitted


def _phantom(settings: Settings) -> Any:
    arguments = dict(settings)
    kind = arguments.pop("kind")
    if isinstance(arguments.get("inclusions"), list):
        arguments["inclusions"] = [_inclusion(item) for item in arguments["inclusions"]]
    make = PHANTOMS[kind] if isinstance(kind, str) else kind
    phantom = make(**arguments) if callable(make) else make
    if not is_phantom(phantom):
        raise InputError(
            f"The function for phantom returned {phantom!r:.60}; expected an object with "
            "mesh(cell), medium(mesh) and background(mesh)."
        )
    return phantom


def _inclusion(item: Any) -> Any:
    if not isinstance(item, dict):
        return item
    return Tumour(**item) if is_tumour(item) else Inclusion(**item)


def _uniform(tissue: Tissue, cell: int) -> Tissue:
    """The tissue of one cell, everywhere."""

    def own(values: Any) -> Any:
        return values[cell] if np.ndim(values) else values

    if isinstance(tissue, Medium):
        return tissue.replace(mua=own(tissue.mua), mus=own(tissue.mus))
    return replace(
        tissue,
        concentrations={name: own(values) for name, values in tissue.concentrations.items()},
        scatter_amplitude=own(tissue.scatter_amplitude),
        scatter_power=own(tissue.scatter_power),
    )


def _key(model: Model, backgrounds: tuple[Medium, ...], *changes: Any) -> str:
    """Keys on what is solved and not on settings, so that equal problems always meet."""
    arguments = arguments_digest(model.settings.arguments())
    return fingerprint(arguments, *map(vars, backgrounds), *changes)


def _known_noise(data: np.ndarray, noise: Settings) -> dict[str, Any]:
    """Each reading's noise, as someone who knows the instrument would state it."""
    faint = additive_noise(data, noise["photons"], noise["floor"]) / np.abs(data).clip(1e-300)
    levels = {"noise": np.hypot(noise["level"], faint)}
    if np.iscomplexobj(data):
        phase = noise["level"] if noise["phase_noise"] is None else np.radians(noise["phase_noise"])
        levels["phase_noise"] = np.degrees(np.hypot(phase, faint))
    # Without noise, the model's own error sets how closely to fit, and must be estimated.
    return {name: level if level.all() else "auto" for name, level in levels.items()}
