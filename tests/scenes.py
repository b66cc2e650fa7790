"""Video scenes that tests, benchmarks and tools share."""

import numpy as np

VIDEO = "one-by-one-person-detection.mp4"


def triangle(size, bandwidth):
    return np.maximum(1 - abs(np.subtract.outer(range(size), range(size))) / (bandwidth + 1), 0)


def moving_blob(rng, shape, count):
    """A textured background, and frames in which a bright blob crosses it."""
    background, (i, j) = rng.uniform(40, 120, shape), np.indices(shape)
    centres = np.linspace(0.3, 0.7, count)
    distances = [(i / shape[0] - 0.5) ** 2 + (j / shape[1] - centre) ** 2 for centre in centres]
    return background, [background + 100 * np.exp(-30 * distance) for distance in distances]


def mean_error(estimates, frames):
    pairs = zip(estimates, frames, strict=True)
    return np.mean(
        [np.linalg.norm(x - truth.astype(float)) / np.linalg.norm(truth) for x, truth in pairs]
    )
