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
from forward.mesh import as_mask
from forward.model import Model
from forward.support.errors import InputError
from inverse.result import Result
from otrecon._version import __version__
from otrecon.io.codec import encode
from otrecon.io.offline import storable
from otrecon.io.store import load, save
from otrecon.noise import add_noise, additive_noise
from otrecon.phantoms import Inclusion
from otrecon.scores import score
from otrecon.study.schema import PHANTOMS, Settings


def fingerprint(*parts: Any) -> str:
    """A file name for what `parts` determine in this release."""
    return digest(__version__, *parts)


def digest(*parts: Any) -> str:
    """A short hash of JSON values and arrays."""
    text = json.dumps(parts, sort_keys=True, default=lambda array: array.tobytes().hex())
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def arguments_digest(arguments: dict[str, Any]) -> str:
    """A short hash of a model's arguments, or of some of them."""
    arrays: dict[str, np.ndarray] = {}
    header = encode(storable(arguments), "model", arrays)
    return digest(header, arrays)


class Case:
    """The objects that resolved settings describe. Making them solves nothing."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        body = dict(settings["phantom"])
        model = dict(settings["model"])
        data = settings["data"]
        if body.get("inclusions") is not None:
            body["inclusions"] = [Inclusion(**item) for item in body["inclusions"]]
        self.phantom = phantom = PHANTOMS[body.pop("kind")](**body)
        cell = model.pop("cell")
        edge = model.pop("boundary_cell")
        refine = data["refine"]
        self.mesh = phantom.mesh(cell, boundary_cell=edge)
        self.fine_mesh = phantom.mesh(cell / refine, boundary_cell=edge and edge / refine)
        self.model = Model(self.mesh, phantom.probe(**settings["probe"]), **model)
        finer = {key: data[key] for key in ("directions", "angular") if data[key] is not None}
        self.fine_model = self.model.replace(mesh=self.fine_mesh, engine="nested", **finer)
        self.truth = phantom.medium(self.fine_mesh)
        self.background = phantom.background(self.fine_mesh)
        self.initial = phantom.background(self.mesh)
        if settings["reconstruction"]["initial"] == "uniform":
            outer = phantom.labels(self.mesh).argmin()
            self.initial = self.initial.replace(
                mua=self.initial.mua[outer], mus=self.initial.mus[outer]
            )
        self.roi = self._region(settings["reconstruction"]["roi"])

    def check(self) -> None:
        """Raise now what would otherwise end the study midway."""
        refine = self.settings["data"]["refine"]
        if refine != 1 and len(self.fine_mesh.cells) <= len(self.mesh.cells):
            raise InputError(
                f"data.refine is {refine:g}, which makes {self.fine_mesh} no finer than the "
                f"model's {self.mesh}. Raise it, or write 1 to simulate on the model's own mesh."
            )
        for model in (self.model, self.fine_model):
            model.prepare()

    def _region(self, roi: Any) -> np.ndarray | None:
        if roi in ("whole", "proposed"):
            return None
        circles = [(item.center, 2 * item.radius) for item in self.phantom.inclusions]
        mask = np.zeros(len(self.mesh.cells), bool)
        for center, radius in circles if roi == "inclusions" else [(roi["center"], roi["radius"])]:
            mask |= self.mesh.circle(center, radius)
        return as_mask(self.mesh, mask, "reconstruction.roi")

    def stages(self) -> dict[str, str]:
        """The offline stages that this run needs, with the name of each in a cache."""
        stages = {"data": _key(self.fine_model, self.background, vars(self.truth))}
        if self.settings["data"]["reference"]:
            stages["reference"] = _key(self.fine_model, self.background)
        if self.roi is not None:
            stages["restricted"] = _key(self.model, self.initial, self.roi)
        return stages

    def stage(self, name: str, cache: Path, shared: bool = False) -> Any:
        """An offline stage, from the cache if it is there and whole."""
        path = cache / f"{self.stages()[name]}.npz"
        with suppress(InputError):
            return load(path)
        value: Any
        if name == "restricted":
            value = self.model.restrict(self.initial, np.asarray(self.roi))
        else:
            # With the same degrees for both, data and reference differ only by the inclusions.
            instrument = self.fine_model.adapted(self.background)
            value = np.asarray(instrument(self.truth if name == "data" else self.background))
        # A restricted model is large, and worth its disk space only if other runs use it.
        if shared or name != "restricted":
            save(path, value)
        return value

    def reconstruct(self, cache: Path) -> Result:
        """Measure the phantom, and image it."""
        noise = dict(self.settings["noise"])
        noise["seed"] = np.random.default_rng(noise["seed"])
        if not self.model.frequency_mhz:
            noise["phase_noise"] = None
        data = add_noise(self.stage("data", cache), **noise)
        given = {k: v for k, v in self.settings["reconstruction"].items() if v is not None}
        options = {k: v for k, v in given.items() if k not in ("roi", "initial")}
        if options["noise"] == "known":
            options |= _known_noise(data, noise)
        if self.settings["data"]["reference"]:
            options["reference"] = add_noise(self.stage("reference", cache), **noise)

        model = self.model if self.roi is None else self.stage("restricted", cache)
        if given["roi"] == "proposed":
            shared = ("unknowns", "noise", "phase_noise", "reference", "fit_gains", "robust")
            known = {key: options[key] for key in shared if key in options}
            options["roi"] = inverse.propose_region(model, data, self.initial, **known)
        result = inverse.reconstruct(model, data, self.initial, progress=False, **options)
        if result.interrupted:
            raise KeyboardInterrupt  # Half a run must not pass for a finished one.
        return replace(result, settings=result.settings | {"study": self.settings})

    def scores(self, result: Result) -> dict[str, float]:
        """The scores of `mua`, and of `mus` if it was fitted, by their column in the table."""
        columns: dict[str, float] = {}
        for quantity, prefix in (("mua", ""), ("mus", "mus_")):
            if quantity in result.unknowns:
                scores = score(
                    result,
                    self.truth,
                    truth_mesh=self.fine_mesh,
                    background=self.background,
                    quantity=quantity,
                )
                columns |= {prefix + name: value for name, value in asdict(scores).items()}
        return columns


def _key(model: Model, background: Medium, change: Any = None) -> str:
    """Keys on what is solved and not on settings, so that equal problems always meet."""
    arguments = arguments_digest(model.settings.arguments())
    return fingerprint(arguments, vars(background), change)


def _known_noise(data: np.ndarray, noise: Settings) -> dict[str, Any]:
    """Each reading's noise, as someone who knows the instrument would state it."""
    faint = additive_noise(data, noise["photons"], noise["floor"]) / np.abs(data).clip(1e-300)
    levels = {"noise": np.hypot(noise["level"], faint)}
    if np.iscomplexobj(data):
        phase = noise["level"] if noise["phase_noise"] is None else np.radians(noise["phase_noise"])
        levels["phase_noise"] = np.degrees(np.hypot(phase, faint))
    # Without noise, the model's own error sets how closely to fit, and must be estimated.
    return {name: level if level.all() else "auto" for name, level in levels.items()}
