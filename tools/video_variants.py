"""Time and error of the thesis's filter, of its variants, and of two plain baselines.

FASTTTKF_DATA=... python -m tools.video_variants [--output docs/images/video.png]

Frames 0-199 of the public video, in grey, give the background, and those from 200 are completed.
The rounded variants take half a minute for a whole frame, so they run on smaller ones.
"""

import argparse
import itertools
import os
import time
from pathlib import Path

import numpy as np
import scipy.interpolate
from matplotlib.image import imsave
from threadpoolctl import threadpool_limits

import fastttkf
from fastttkf.video import Completer, estimate_background, streams
from tests.scenes import VIDEO, mean_error

BLOCKS = {"method": "tt", "block": 8}
ROUNDED = BLOCKS | {"column_rank": 8}
VARIANTS = {
    "whole frame": {},
    "element update": {"method": "tt"},
    "element update, covariance skipped": {"method": "tt", "update_covariance": False},
    "blocks of 8": BLOCKS,
    "blocks of 8, covariance skipped": BLOCKS | {"update_covariance": False},
    "rounded blocks, column rank 2": ROUNDED | {"column_rank": 2},
    **{f"rounded by {how}": ROUNDED | {"rounding": how} for how in ("svd", "otr", "rto", "tsr")},
}


def run(step, frames, masks):
    """Return the completed frames, and the median seconds that one took."""
    completed, seconds = [], []
    for frame, mask in zip(frames, masks, strict=False):
        start = time.perf_counter()
        completed.append(step(frame, mask))
        seconds.append(time.perf_counter() - start)
    return completed, np.median(seconds)


def interpolated(frames, mask):
    points, values = (
        np.argwhere(mask),
        np.transpose([frame[mask] for frame in frames]).astype(float),
    )
    linear, nearest = (
        scipy.interpolate.griddata(points, values, tuple(np.indices(mask.shape)), method)
        for method in ("linear", "nearest")
    )
    return np.moveaxis(np.where(np.isnan(linear), nearest, linear), 2, 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="video.png")
    output, rng = parser.parse_args().output, np.random.default_rng(0)
    source = streams.frames(Path(os.environ["FASTTTKF_DATA"], VIDEO), grey=True)
    background = estimate_background(itertools.islice(source, 200))
    frames = list(itertools.islice(source, 30))

    print("| Missing | Bandwidth | Fixed mask | Fresh masks | Background alone | Interpolation |")
    for missing, bandwidth in ((0.99, 20), (0.95, 10)):
        masks = rng.random((30, *background.shape)) >= missing
        fixed, fresh = (
            run(Completer(background, bandwidth).step, frames, each)[0]
            for each in (itertools.repeat(masks[0]), masks)
        )
        results = (fixed, fresh, [background] * 30, interpolated(frames, masks[0]))
        errors = " | ".join(f"{mean_error(result, frames):.4f}" for result in results)
        print(f"| {missing:.0%} | {bandwidth} | {errors} |")
    default = Completer(background).step(frames[-1], masks[0])
    panels = np.hstack([frames[-1] * masks[0], default, frames[-1]])
    imsave(output, panels[::2, ::2], cmap="gray", vmin=0, vmax=255)

    background, frames = background[::4, ::4], [frame[::4, ::4] for frame in frames[:3]]
    print(f"\n| Variant, {background.shape} | A frame | Error |")
    for name, options in VARIANTS.items():
        try:
            step = Completer(background, 10, **options).step
            completed, seconds = run(step, frames, itertools.repeat(masks[0, ::4, ::4]))
            print(f"| {name} | {1e3 * seconds:.4g} ms | {mean_error(completed, frames):.4f} |")
        except fastttkf.Diverged:
            print(f"| {name} | | diverged |")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
