"""Each stated limit, passed by a little. Run as a module, it tries them under a cap on memory."""

import json
import re
import resource
from fractions import Fraction
from pathlib import Path

import numpy as np
from PIL import Image

import fastttkf
from fastttkf import TT, Model, ao, kron
from fastttkf.readers.series import open_series, read_array
from fastttkf.video import Completer, streams
from fastttkf.video.masks import read_masks
from fastttkf.volterra import Volterra

ROOM = 600 * 2**20


def on_trains(*matrices, modes=None, B=None, **options):
    return fastttkf.compile(Model(*matrices, modes=modes, B=B), "tt", **options)


def row(cores):
    return kron(*[np.ones((1, 2))] * cores)


def sparse_file(name, shape, dtype):
    np.lib.format.open_memmap(name, "w+", dtype, shape)


def write_files():
    sparse_file("huge.npy", (2**30 + 1,), "?")
    sparse_file("mask.npy", (12_000, 12_000), "?")
    Path("line.txt").write_text("1," * 2**25 + "1")
    for size, suffix in ((12_000, "png"), (12_000, "tif"), (8193, "png")):
        Image.new("1", (size, size)).save(f"{size}.{suffix}", compression="group4")
    with streams.writer("wide.mkv", Fraction(10)) as append:
        append(np.zeros((16, 8194)))


CASES = {
    "dense array": lambda: read_array("huge.npy"),
    "train as an array": lambda: np.asarray(TT([np.ones((1, n, 1)) for n in (2**14, 2**13 + 1)])),
    "states of tt": lambda: on_trains(1, row(63), 1, 1),
    "cores of tt": lambda: on_trains(1, 1, 1, 1, modes=[2] + [1] * 128),
    "mode of tt": lambda: on_trains(1, 1, 1, 1, modes=[32_769, 2]),
    "mode past the cap on memory": lambda: on_trains(1, 1, 1, 1, modes=[16_000, 2]),
    "outputs of tt": lambda: on_trains(1, 1, 1, 1, modes=[97, 257, 673]),
    "outputs in an update": lambda: on_trains(1, np.ones((2049, 4)), 1, 1, update="matrix"),
    "inputs of tt": lambda: on_trains(1, [[1, 1]], 1, 1, B=np.ones((2, 2049))),
    "state vectors": lambda: on_trains(1, 1, 1, 1, vectors=2049),
    "rank past the cap on memory": lambda: on_trains(1, row(30), 1, 1, rank=100),
    "dense past the cap on memory": lambda: fastttkf.compile(
        Model(1, 1, 1, 1, modes=[6000]), "dense"
    ),
    "outputs whose gaps are followed": lambda: fastttkf.compile(
        Model(1, np.ones((1025, 2)), 1, 1), gap_rank=1
    ),
    "rank of gaps": lambda: fastttkf.compile(Model(1, 1, 1, 1), gap_rank=1025),
    "rows of a dictionary": lambda: Volterra(rank=16_385),
    "regressor": lambda: Volterra(memory=32_768),
    "outputs of a Volterra model": lambda: Volterra(outputs=2049),
    "rows of fit": lambda: Volterra(memory=20_000, degree=1, rank=4).fit(*np.ones((2, 10**5))),
    "degree": lambda: Volterra(degree=65),
    "lenslets": lambda: ao.pupil(2049),
    "frame": lambda: Completer(np.broadcast_to(0.0, (8193, 8193))),
    "video": lambda: streams.format_of("wide.mkv"),
    "mask as an array": lambda: next(read_masks("mask.npy")),
    "mask as a picture": lambda: next(read_masks("12000.png")),
    "mask just too large": lambda: next(read_masks("8193.png")),
    "mask as pages": lambda: next(read_masks("12000.tif")),
    "line of text": lambda: open_series("line.txt").array(),
}


def outcomes():
    write_files()
    on_trains(1, 1, 1, 1)
    used = 1024 * int(re.search(r"VmSize:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    resource.setrlimit(resource.RLIMIT_AS, (used + ROOM, resource.getrlimit(resource.RLIMIT_AS)[1]))
    for name, case in CASES.items():
        try:
            yield name, f"returned {case()!r}"
        except Exception as error:
            yield name, f"{type(error).__name__}: {error}"


if __name__ == "__main__":
    print(json.dumps(dict(outcomes())))
