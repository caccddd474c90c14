"""Read the values back from a saved picture's pixels."""

import numpy as np
from matplotlib.image import imread


def drawn_colour(path, ax, point):
    """The red, green and blue that the PNG at `path` has at `point` of `ax`."""
    pixels = imread(path)[::-1, :, :3]
    x, y = (ax.transData + ax.figure.transFigure.inverted()).transform(point)
    return pixels[int(y * pixels.shape[0]), int(x * pixels.shape[1])]


def drawn_value(path, ax, point):
    """What the PNG at `path` shows at `point` of the image in `ax`, by its colour scale."""
    colour = drawn_colour(path, ax, point)
    image = ax.collections[0]
    shares = np.linspace(0, 1, 256)
    distances = np.linalg.norm(image.cmap(shares)[:, :3] - colour, axis=1)
    assert distances.min() < 0.05, f"The colour at {point} is not on the scale."
    return float(image.norm.inverse(shares[distances.argmin()]))


def panels(figure, title):
    """The axes whose title has some words."""
    return [ax for ax in figure.axes if title in ax.get_title()]


def check_absorber(path, figure, center, aside):
    """A 3D result of a threefold absorber in `mua=0.01`, with its truth above: every slice shows it
    at `center`, and the first shows the background at `aside`, (x, y)."""
    x, y, z = center
    truth, found = figure.axes[:3], figure.axes[4:7]
    for above, below, point in zip(truth, found, [(x, y), (x, z), (y, z)], strict=True):
        assert abs(drawn_value(path, above, point) - 0.03) < 0.001
        assert drawn_value(path, below, point) > 0.018
    assert abs(drawn_value(path, truth[0], aside) - 0.01) < 0.001
    assert abs(drawn_value(path, found[0], aside) - 0.01) < 0.002
