"""Video scenes that tests, benchmarks and tools share."""

import functools

import numpy as np
import scipy.ndimage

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


MASKS = (0.99, 0.95, 0.5, 0.2, "stripe", "blocks")


def mask_of(kind, shape, rng):
    """True where seen. A number is the share of pixels lost; blocks are 16x16, a tenth of them."""
    if kind == "stripe":
        top = rng.integers(shape[0] // 4, 3 * shape[0] // 4)
        return np.broadcast_to(abs(np.arange(shape[0]) - top - 0.5)[:, None] > 6, shape).copy()
    if kind == "blocks":
        kept = rng.random((shape[0] // 16 + 1, shape[1] // 16 + 1)) > 0.1
        return kept.repeat(16, 0).repeat(16, 1)[: shape[0], : shape[1]]
    return rng.random(shape) >= kind


WIDE_MASKS = ("quarters", "slices", "tiles", "box")


def wide_masks(kind, shape, count, rng):
    """Masks that change, and lose from a seventh to three quarters of a frame in large pieces."""
    i, j = np.indices(shape)

    def mask(frame):
        if kind == "quarters":
            return 4 * i // shape[0] == frame % 4
        if kind == "creeping":
            return (abs(i / shape[0] - 0.5) > 0.28) | (abs(j / shape[1] - 0.25 - frame / 64) > 0.13)
        if kind == "interlaced":
            return i % 2 == frame % 2
        if kind == "slices":
            return (rng.random(shape[0]) > 0.4)[i // 16]
        if kind == "tiles":
            return (rng.random((shape[0] // 32 + 1, shape[1] // 32 + 1)) > 0.5)[i // 32, j // 32]
        down, across = rng.random(2)
        return (abs(i / shape[0] - down) > 0.25) | (abs(j / shape[1] - across) > 0.25)

    return list(map(mask, range(count)))


def masks_of(kind, changing, shape, count, rng):
    masks = [mask_of(kind, shape, rng) for _ in range(count if changing else 1)]
    return masks if changing else masks * count


def blurred(frame, mask, background, width):
    """Normalised convolution of the seen part of frame minus background, in float32."""
    seen = mask.astype(np.float32)
    weights = scipy.ndimage.gaussian_filter(seen, width)
    sums = scipy.ndimage.gaussian_filter((frame - background) * seen, width)
    return np.where(mask, frame, background + sums / np.maximum(weights, np.float32(1e-20)))


def lost_error(estimates, frames, masks):
    """The root mean square error on the lost pixels."""
    triples = zip(estimates, frames, masks, strict=True)
    return np.sqrt(np.mean(np.concatenate([(x - truth)[~mask] for x, truth, mask in triples]) ** 2))


def best_blur(frames, masks, background):
    """The blur's error and width, where the width is chosen with hindsight."""
    background = background.astype(np.float32)

    def error(width):
        estimates = (blurred(*pair, background, width) for pair in zip(frames, masks, strict=True))
        return lost_error(estimates, frames, masks)

    return min((error(width), width) for width in (0.5, 0.7, 1, 1.5, 2, 3, 4, 6, 8))


class BlurWithMemory:
    """Blurs what differs from a prediction: the last completed frame, faded to the background.

    With a memory of 0 it is the plain blur, and with 1 nothing fades.
    """

    def __init__(self, background, width, memory):
        self.background = background.astype(np.float32)
        self.width = width
        self.memory = memory
        self.last = self.background

    def step(self, frame, mask):
        prediction = self.background + self.memory * (self.last - self.background)
        self.last = blurred(frame, mask, prediction, self.width)
        return self.last


def best_blur_with_memory(frames, masks, background):
    """Its error, width and memory, from a walk downhill on a grid of both, with hindsight."""
    widths = (0.1, 0.3, 0.5, 0.7, 1, 1.5, 2, 3, 4, 6, 8, 12)
    memories = (0, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 1)

    @functools.cache
    def error(i, j):
        if not (0 <= i < len(widths) and 0 <= j < len(memories)):
            return np.inf
        step = BlurWithMemory(background, widths[i], memories[j]).step
        return lost_error(map(step, frames, masks), frames, masks)

    i, j = min(((i, len(memories) - 2) for i in range(len(widths))), key=lambda at: error(*at))
    while True:
        around = [(i, j), (i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)]
        best = min(around, key=lambda at: error(*at))
        if best == (i, j):
            return error(i, j), widths[i], memories[j]
        i, j = best


def held(frames, masks, background):
    """Yield each pixel's last seen value."""
    for frame, mask in zip(frames, masks, strict=True):
        yield (background := np.where(mask, frame, background))


def passing_discs(rng, shape, count, noise=2.0):
    """A textured background, and noisy frames in which two textured discs cross it."""
    background, texture = 200 * scipy.ndimage.gaussian_filter(
        rng.standard_normal((2, *shape)), (0, 2, 2)
    )
    (i, j), frames = np.indices(shape), []
    for t in range(count):
        frame = background + 110
        for row, speed, level in ((0.3, 2, 50), (0.7, -3, 190)):
            inside = (
                np.hypot(i - row * shape[0], (j - speed * t) % shape[1] - shape[1] / 2)
                < shape[0] / 6
            )
            frame = np.where(inside, np.roll(texture, speed * t, 1) / 2 + level, frame)
        frames.append(frame + rng.normal(0, noise, shape))
    return background + 110, frames
