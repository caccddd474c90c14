"""Fit mua and musp to pulses that were measured through slabs of foam.

    python docs/examples/foam_slabs.py foam_slabs.npz [--picture foam.png]

The curves are Lindell and Wetzstein's (2020), from `calibration/data` in
https://github.com/computational-imaging/confocal-diffuse-tomography. The file holds `counts`
(slabs, bins), `thickness_mm`, `bin_ps`, and `irf`: the direct beam, with the slab removed.

One medium is fitted to all slabs, with a free scale and delay for each curve, by transport and by
diffusion's closed form. The authors' fit reads one point facing the beam, as a plane layer does
here. A 1D slab reads the whole far side instead, and is tried too. Then `calibrate` fits each thick
slab by itself.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import OptimizeResult, minimize_scalar
from scipy.signal import fftconvolve

import otrecon as ot

AUTHORS, INDEX = (0.00053, 0.262), 1.12  # mua and musp in 1/mm, and n
START = 0.001, 0.2
THIN = 50  # mm. The light of thinner slabs hardly outlasts the irf, and does not fix mua.
LIGHT = 299.792458  # mm per ns
GATES, RISE, TAIL = 40, 0.2, 0.02  # per curve, between these shares of its peak


class Slab:
    """One curve in gates, on a clock that starts as the pulse enters."""

    def __init__(self, thickness: float, counts: np.ndarray, irf: np.ndarray, step: float) -> None:
        peak, ns = irf.argmax(), round(1 / step)
        counts, irf = (x - x[peak - 3 * ns : peak - ns // 2].mean() for x in (counts, irf))
        times = (np.arange(len(counts)) - peak) * step + thickness / LIGHT
        smooth = np.convolve(counts, np.ones(9) / 9, "same")
        first = np.flatnonzero(smooth > RISE * smooth.max())[0]
        last = np.flatnonzero(smooth > TAIL * smooth.max())[-1]
        edges = np.arange(first, last, max((last - first) // GATES, 1))
        self.data = np.add.reduceat(counts, edges)[None, None, :-1]
        self.thickness, self.edges = thickness, times[edges] - step / 2
        pulse = slice(peak - ns // 4, peak + 2 * ns)
        self.irf = times[pulse] - thickness / LIGHT, irf[pulse]
        self.step, self.times = step, (np.arange((self.edges[-1] + 0.5) / step) + 0.5) * step
        # The detector is just beside the beam, as diffusion's formula has no unscattered light.
        probe = ot.Probe([(0, 0, 0)], [(4, 0, thickness)], light="collimated")
        # Left to choose, thin slabs would take many directions for the first light, which is faint.
        mesh = ot.Mesh.layers([thickness])
        self.model = ot.Model(mesh, probe, directions=90, gates_ns=self.edges, irf=self.irf)

    def transport(self, musp: float, point: bool) -> np.ndarray:
        """The curve at `times` without absorption, of the point or of the whole far side."""
        edges = np.linspace(0, self.times[-1], 121)
        model = self.model.replace(gates_ns=edges, irf=None)
        if not point:
            probe = ot.Probe([0], [self.thickness], light="collimated")
            model = ot.Model(ot.Mesh.slab([0, self.thickness]), probe, 16, gates_ns=edges)
        with warnings.catch_warnings():
            # Unscattered light rings in a thin slab's first gates, until the irf smooths them.
            warnings.simplefilter("ignore", ot.ResolutionWarning)
            gates = np.asarray(model(ot.Medium.from_reduced(0, musp, n=INDEX)))[0, 0]
        return CubicSpline(edges, np.r_[0, gates.cumsum()])(self.times, 1)

    def diffusion(self, musp: float, point: bool) -> np.ndarray:
        """The same, by mirror sources. Diffuse light spreads over an area that grows as t."""
        path, spread = LIGHT / INDEX * self.times, 1 / (3 * musp)
        beyond = 2 * spread * boundary_factor(INDEX)
        depths = self.thickness - 2 * (self.thickness + 2 * beyond) * np.arange(-7, 8)[:, None]
        sources = depths - 1 / musp, depths + 2 * beyond + 1 / musp
        plus, minus = ((z * np.exp(-(z**2) / (4 * spread * path))).sum(axis=0) for z in sources)
        return (plus - minus) / path ** (1.5 + point)

    def residual(self, clear: np.ndarray, mua: float) -> np.ndarray:
        """log(data / fit) at the best scale and delay, given the curve without absorption."""
        curve = clear * np.exp(-mua * LIGHT / INDEX * self.times)
        so_far = fftconvolve(curve, self.irf[1]).cumsum()
        ends = self.irf[0][0] + self.step * np.arange(1, len(so_far) + 1)

        def at(delay: float) -> np.ndarray:
            gates = np.diff(np.interp(self.edges - delay, ends, so_far))
            logs = np.log(self.data[0, 0] / np.maximum(gates, 1e-9 * gates.max()))
            return logs - logs.mean()

        reach = min(np.ptp(self.edges) / 5, 0.7)
        return at(minimize_scalar(lambda x: rms(at(x)), bounds=(-reach, reach)).x)

    def alone(self) -> ot.Result:
        """The fit to this curve only. That needs light which far outlasts the irf."""
        start = ot.Medium.from_reduced(*START, n=INDEX)
        # With millions of counts, the model's error outweighs theirs: all gates weigh alike.
        options = {"fit_gains": "pairs", "fit_delays": "pairs", "noise": 0.05, "tolerance": 1e-3}
        return ot.calibrate(self.model, self.data, start, progress=False, **options)


@cache
def boundary_factor(n: float) -> float:
    """Diffusion's A, from two moments of Fresnel's reflectance."""
    inner = (np.arange(2000) + 0.5) / 2000
    outer = np.sqrt(np.maximum(1 - n**2 * (1 - inner**2), 0))
    s, p = (n * inner - outer) / (n * inner + outer), (n * outer - inner) / (n * outer + inner)
    reflectance = (s**2 + p**2) / 2
    return (1 + 3 * np.mean(reflectance * inner**2)) / (1 - 2 * np.mean(reflectance * inner))


def rms(residual: np.ndarray) -> float:
    return float(np.sqrt(np.mean(residual**2)))


def joint(slabs: list[Slab], theory: Callable[..., np.ndarray], point: bool) -> tuple[float, ...]:
    """The mua and musp that suit all slabs, and the rms residual. Only musp costs solves."""

    @cache
    def best_mua(musp: float) -> OptimizeResult:
        curves = [(slab, theory(slab, musp, point)) for slab in slabs]
        return minimize_scalar(
            lambda mua: rms(np.concatenate([s.residual(c, mua) for s, c in curves])),
            bounds=(0, 0.002),
            options={"xatol": 3e-6},
        )

    musp = minimize_scalar(lambda x: best_mua(x).fun, bounds=(0.1, 0.4), options={"xatol": 2e-3}).x
    return best_mua(musp).x, musp, best_mua(musp).fun


def main(arguments: list[str] | None = None) -> dict[str, tuple[float, ...]]:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file")
    parser.add_argument("--picture", default="foam.png")
    parser.add_argument("--slabs", type=int, nargs="+", help="which, from 0; by default all")
    options = parser.parse_args(arguments)
    file = np.load(options.file)
    slabs = [
        Slab(file["thickness_mm"][k], file["counts"][k], file["irf"], file["bin_ps"] / 1000)
        for k in options.slabs or range(len(file["counts"]))
    ]

    theirs = [slab.residual(slab.diffusion(AUTHORS[1], True), AUTHORS[0]) for slab in slabs]
    table = {"authors' diffusion, point": (*AUTHORS, rms(np.concatenate(theirs)))}
    for theory in (Slab.diffusion, Slab.transport):
        for name, point in (("point", True), ("far side", False)):
            table[f"{theory.__name__}, {name}"] = joint(slabs, theory, point)
    for name, row in table.items():
        print("{:26} mua {:.5f}  musp {:.3f}  residual {:.1%}".format(name, *row))

    mua, musp, _ = table["transport, point"]
    ours = [slab.residual(slab.transport(musp, True), mua) for slab in slabs]
    print("\n mm  authors'  transport | alone: mua   musp  residual")
    for slab, *both in zip(slabs, theirs, ours, strict=True):
        line = f"{slab.thickness:3.0f} {rms(both[0]):9.1%} {rms(both[1]):10.1%} |"
        if slab.thickness > THIN:
            result = slab.alone()
            row = float(result.medium.mua), float(result.medium.musp), rms(result.residual)
            table[f"{slab.thickness:.0f} mm alone"] = row
            line += "    {:.5f}  {:.3f} {:9.1%}".format(*row) + " not converged" * (
                not result.converged
            )
        print(line)

    shown = sorted({0, len(slabs) // 2, len(slabs) - 1})
    figure, axes = plt.subplots(2, len(shown), figsize=(12, 6), layout="constrained", squeeze=False)
    for k, column in zip(shown, axes.T, strict=True):
        ot.plot(slabs[k].data, slabs[k].model, fit=slabs[k].data * np.exp(-ours[k]), ax=column)
    figure.savefig(options.picture, dpi=90)
    plt.close(figure)
    return table


if __name__ == "__main__":
    main()
