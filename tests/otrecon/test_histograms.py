"""From a counter's histograms to a fit, in Python and on the command line."""

import numpy as np
import pytest

import otrecon as ot
from otrecon.cli import main
from otrecon.plots.sections import strongest
from tests.inverse.cases import centroid

TISSUE = ot.Medium(0.012, 1.1, n=1.4)
GUESS = ot.Medium(0.02, 0.7, n=1.4)
EDGES = np.linspace(0, 5, 251)
TIMES = (EDGES[1:] + EDGES[:-1]) / 2
# Each detector has a cable and a response of its own.
PULSES = np.exp(-(((TIMES - np.c_[[1.0, 1.33]]) / np.c_[[0.08, 0.11]]) ** 2))
PULSES[PULSES < 1e-7] = 0
SLAB = ot.Model(ot.Mesh.slab([0, 15]), ot.Probe([0], [15, 15]), 8).silenced()


def counted(curves, background, seed=0, photons=1e6):
    curves = np.asarray(curves).clip(0)
    shares = curves / curves.sum(axis=-1, keepdims=True)
    return np.random.default_rng(seed).poisson(photons * shares + background).astype(float)


@pytest.fixture(scope="module")
def curves():
    return np.asarray(SLAB.replace(gates_ns=EDGES, irf=PULSES[None])(TISSUE))


def test_raw_histograms_give_the_bulk(curves):
    gated = ot.gate_histograms(counted(curves, np.c_[[40, 300]]), counted(PULSES, 25, 1), EDGES)
    assert gated.background[0] == pytest.approx([40, 300], rel=0.1)
    assert gated.counts.shape[2] <= 16
    model = SLAB.replace(gates_ns=gated.gates_ns, irf=gated.irf)
    fit = ot.calibrate(model, gated.counts, GUESS, noise=gated.noise, fit_gains="pairs")
    assert [fit.medium.mua, fit.medium.mus] == pytest.approx([0.012, 1.1], rel=0.02)


def test_the_noise_is_the_scatter_of_repeats(curves):
    """The reference alone chooses the window, so all repeats have the same gates."""
    repeats = [
        ot.gate_histograms(counted(curves, 2000, k), PULSES, EDGES, reference=1e6 * curves + 2000)
        for k in range(300)
    ]
    counts = np.array([each.counts for each in repeats])
    ratios = counts.std(axis=0) / counts.mean(axis=0) / repeats[0].noise
    assert np.isfinite(ratios).sum() > 4
    assert np.nanmax(abs(ratios - 1)) < 0.2


def test_a_dark_pair_is_left_out_and_dead_bins_do_no_harm(curves):
    counts = counted(curves, 50)
    counts[0, 1] = counted(curves, 50, photons=0)[0, 1]
    counts[..., :12] = 0
    with pytest.warns(ot.DataWarning, match="source 0 with detector 1"):
        gated = ot.gate_histograms(counts, PULSES, EDGES)
    assert np.isnan(gated.counts[0, 1]).all()
    assert gated.background[0, 0] == pytest.approx(50, rel=0.1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"edges_ns": EDGES[1:]}, "a count for each bin"),
        ({"edges_ns": EDGES**2}, "equal ones"),
        ({"irf": np.ones((3, 250))}, r"irf has shape \(3, 250\)"),
        ({"irf": np.ones(250)}, "no pulse"),
        ({"irf": np.roll(PULSES, -45, axis=1)}, "background=False"),
        ({"counts": np.ones((1, 2, 250))}, "No histogram rises"),
        ({"reference": np.ones(250)}, "reference has shape"),
        ({"gates": 0}, "how many"),
        ({"peak_shares": (50, 1)}, "between 0 and 1"),
        ({"background": 20}, "start_ns"),
    ],
)
def test_mistakes(curves, change, message):
    given = {"counts": counted(curves, 10), "irf": PULSES, "edges_ns": EDGES}
    with pytest.raises(ot.InputError, match=message):
        ot.gate_histograms(**given | change)


def write(probe, **histograms):
    places = {"sources": probe.sources, "detectors": probe.detectors, "gates_ns": EDGES}
    for name, counts in histograms.items():
        counts = np.broadcast_to(counts, (len(probe.sources), len(probe.detectors), len(TIMES)))
        ot.write_measurements(f"{name}.snirf", ot.Measurements(counts, [780], **places))


@pytest.mark.slow
def test_the_layers_command_bins_histograms(here):
    probe = ot.Probe([(0, 0, 0)], [(15, 0, 0), (25, 0, 0)], light="collimated")
    model = ot.Model(ot.Mesh.layers([np.inf]), probe, gates_ns=EDGES, irf=PULSES[None]).silenced()
    write(probe, scan=counted(model(TISSUE), 30), irf=counted(PULSES, 30, 1))
    line = "layers scan.snirf --irf irf.snirf --gates 12 --fit-gains pairs"
    assert main(f"{line} --mua 0.02 --musp 0.7 --n 1.4".split()) == 0
    medium = ot.load("scan-result/result.npz").medium
    assert [medium.mua.item(), medium.mus.item()] == pytest.approx([0.012, 1.1], rel=0.03)


@pytest.mark.slow
def test_the_reconstruct_command_images_histograms(here, capsys):
    fine = ot.Mesh.disc(15, 3)
    probe = ot.Probe.ring(fine, 3, width=4)
    model = ot.Model(fine, probe, 8, gates_ns=EDGES, irf=PULSES[0]).silenced()
    media = TISSUE.paint(fine.circle((6, 2), 4), mua=0.03), TISSUE
    scan, blank = (
        np.random.default_rng(k).poisson(1e8 * np.asarray(model(x)).clip(0) + 30)
        for k, x in enumerate(media)
    )
    write(probe, scan=scan, blank=blank, irf=counted(PULSES[0], 30))
    line = "reconstruct scan.snirf --reference blank.snirf --disc 15 --cell 4 --ring 3 --width 4"
    line += " --directions 8 --mua 0.012 --musp 1.1 --n 1.4 --gates 8"
    assert main(line.split()) == 1
    assert "--irf" in capsys.readouterr().err
    assert main(f"{line} --irf irf.snirf".split()) == 0
    result = ot.load("scan-result/result.npz")
    assert np.linalg.norm(centroid(result.mesh, result.medium.mua - TISSUE.mua) - (6, 2)) < 4


def test_the_picture_goes_through_the_absorber_and_not_a_lone_spike():
    mesh = ot.Mesh.block((30, 30, 20), 2)
    strength = 1.0 * mesh.sphere((19, 11, 11), 5)
    strength[0] = 2.5
    assert strongest(mesh, strength) == pytest.approx([19, 11, 11])


def test_a_response_without_a_pulse_costs_only_its_own_pair(curves):
    counts, responses = counted(curves, 50), counted(PULSES, 25, 1)
    alone = ot.gate_histograms(counts[:, :1], responses[0], EDGES)
    responses[1] = counted(PULSES, 25, 2, photons=0)[1]
    with pytest.warns(ot.DataWarning, match="source 0 with detector 1"):
        gated = ot.gate_histograms(counts, responses, EDGES)
    np.testing.assert_array_equal(gated.counts[:, :1], alone.counts)


def test_light_is_not_taken_for_background(curves):
    counts, response = counted(curves, 50)[:, :1], counted(PULSES, 25, 1)[0]
    with pytest.raises(ot.InputError, match="should show the background"):
        ot.gate_histograms(counts, response, EDGES, background=(0, 1000))
    with pytest.warns(ot.DataWarning, match="before their response"):
        ot.gate_histograms(response, np.roll(counts[0, 0], 30), EDGES, background=(0, 0.5))


def test_responses_that_could_be_the_sources_or_the_detectors_are_refused(curves):
    with pytest.raises(ot.InputError, match="sources' or the detectors'"):
        ot.gate_histograms(counted(curves, 50).repeat(2, axis=0), PULSES, EDGES)
