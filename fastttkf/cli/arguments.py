"""The arguments of every command. Nothing heavy is imported here, so --help is instant."""

import argparse
from typing import Any, NoReturn

from fastttkf import __version__
from fastttkf.errors import InputError
from fastttkf.methods import METHODS

_COMPILED = [name for name, method in METHODS.items() if method.from_model]
_SERIES = ".npy, .npz, .mat, FITS or text, with one row a step"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a later release adds a flag.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see '{self.prog} --help'")


def parser() -> argparse.ArgumentParser:
    """Return the parser. Each command sets `handler` to the module and function that run it."""
    top = _Parser(prog="fastttkf", description="Kalman filters too large for dense matrices.")
    top.add_argument("--version", action="version", version=f"fastttkf {__version__}")
    commands = _subcommands(top)
    for add in (_plans, _optics, _volterra, _video):
        add(commands)
    return top


def _subcommands(parent: argparse.ArgumentParser) -> Any:
    return parent.add_subparsers(title="commands", metavar="command", required=True)


def _group(commands: Any, name: str, summary: str) -> Any:
    return _subcommands(commands.add_parser(name, help=summary, description=summary))


def _command(commands: Any, name: str, handler: str, summary: str) -> Any:
    """Add a command, and return the function that adds an argument to it."""
    command = commands.add_parser(name, help=summary, description=summary)
    command.set_defaults(handler=handler)
    command.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    return command.add_argument


def _names(text: str) -> list[str]:
    return text.split(",")


def _yes_or_no(text: str) -> bool:
    if text not in ("yes", "no"):
        raise argparse.ArgumentTypeError(f"{text!r} is neither yes nor no")
    return text == "yes"


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not numbers between commas") from None


def _model_file(add: Any) -> None:
    add("model", help="an .npz or .mat file of matrices, or an adaptive-optics description")
    for name, noise in (("Q", "process"), ("R", "measurement")):
        add(
            f"--{name}",
            help=f"{noise} noise per step: a variance, variances with commas, or a file",
        )
    add("--dt", type=float, help="read the model as continuous-time, and discretise with this step")


def _precision(add: Any) -> None:
    add("--dtype", choices=("float32", "float64"), help="precision of the filter")


def _series_options(add: Any) -> None:
    add("--columns", type=_names, help="names, or numbers from 0, of the columns or variables")
    _layout_options(add)


def _layout_options(add: Any) -> None:
    add("--transpose", action="store_true", help="time runs along the last axis of the files")
    add(
        "--header",
        type=_yes_or_no,
        metavar="{yes,no}",
        help="whether a first row of text that counts 0, 1, 2 is a header",
    )


def _plans(commands: Any) -> None:
    add = _command(commands, "demo", "demo.run", "run a wavefront predictor, and close a loop")
    add("-o", "--output", help="folder for its files (fastttkf-demo)")
    add(
        "--lenslets",
        type=int,
        default=40,
        help="across the pupil (%(default)s; the loop: 16 at most)",
    )

    add = _command(commands, "compile", "plans.compile_file", "turn a model into a plan")
    _model_file(add)
    _precision(add)
    add("-o", "--output", help="the plan (default: beside the model, with the suffix .ttkf)")
    add("--method", default="auto", help=f"auto (default), {', '.join(_COMPILED)}")
    add("--rank", type=int, help="cap on the TT rank of the gain or covariance")
    add("--state-rank", type=int, help="cap on the TT rank of the mean")
    add("--excess", type=float, help="steady: error allowed above the dense gain's (0.03)")
    add("--gap-rank", type=int, help="steady: the rank at which it follows missing measurements")

    add = _command(commands, "inspect", "plans.inspect", "say what the compiler chose, and why")
    add("plan", help="a plan or a checkpoint")
    add("--json", action="store_true", help="print JSON")

    add = _command(commands, "export", "plans.export", "write a plan as an object file for C")
    add("plan", help="from 'compile', 'ao identify' or 'ao learn'")
    add("-o", "--output", required=True, metavar="DIR", help="the folder for its four files")
    add("--name", default="filter", help="of the files and the C functions (%(default)s)")
    add("--target", default="native", help="native (default), avx512, avx2, sse or aarch64")

    add = _command(commands, "run", "records.run", "run a plan over recorded measurements")
    add("plan", help="a plan, or a checkpoint to continue from")
    add("measurements", nargs="+", help=f"{_SERIES}; several files are joined side by side")
    add("-o", "--output", required=True, help="the states, as .npy or .csv")
    add(
        "--estimate",
        choices=("predicted", "filtered", "smoothed"),
        default="predicted",
        help="row k is the state at k + 1 (default), at k, or at k given the whole record",
    )
    add("--variances", help="also write that estimate's variances here")
    add("--inputs", help="a series of the known inputs u (default: zero)")
    add("--forecast", type=int, metavar="STEPS", help="go on for this many unmeasured steps")
    add("--checkpoint", help="save the filter here after the last step")
    _series_options(add)

    add = _command(commands, "fit", "records.fit", "find the most likely Q and R for a record")
    _model_file(add)
    add("measurements", nargs="+", help=f"{_SERIES}; several files are joined side by side")
    add("-o", "--output", required=True, help="the fitted model, as .npz")
    add("--free", type=_names, default=["Q", "R"], help="Q, R or Q,R (default)")
    add("--inputs", help="a series of the known inputs u (default: zero)")
    _series_options(add)

    add = _command(commands, "sweep", "sweep.run", "score a model over methods and ranks")
    _model_file(add)
    _precision(add)
    add("-o", "--output", help="draw error against latency in this file")
    add("--methods", type=_names, help="with commas (default: those that suit the model)")
    add("--ranks", type=_numbers, default=[1, 2, 4, 8], help="with commas (1,2,4,8)")
    add("--measurements", help="score on this record instead of a simulated one")
    add("--steps", type=int, default=300, help="of the simulated record (%(default)s)")
    add("--seed", type=int, default=0, help="of the simulated record (%(default)s)")
    add("--workers", type=int, help="run the settings in this many processes")
    add("--scheduler", help="or: on the Dask cluster at this address")
    _series_options(add)


def _sensor(add: Any) -> None:
    add("--valid", help="a file with the mask of lit lenslets, or their index map")
    add("--lenslets", type=int, help="or: a round pupil with this many lenslets across")
    add("--obscuration", type=float, default=0.0, help="its central shadow over its diameter")


def _optics(commands: Any) -> None:
    optics = _group(commands, "ao", "adaptive optics")
    add = _command(optics, "model", "optics.describe", "describe a sensor and its turbulence")
    add("-o", "--output", default="model.npz", help="the model (%(default)s)")
    _sensor(add)
    add("--pitch", type=float, default=0.5, help="lenslet pitch in metres (%(default)s)")
    add("--r0", type=float, default=0.15, help="Fried parameter in metres (%(default)s)")
    add("--L0", type=float, default=25.0, help="outer scale in metres (%(default)s)")
    add("--wind-x", type=float, default=0.0, help="lenslets per step along a row")
    add("--wind-y", type=float, default=0.0, help="lenslets per step down a column")
    add("--decay", type=float, default=0.99, help="the scalar factor in A (%(default)s)")
    add("--decay2", type=float, default=0.0, help="the factor of the phase two steps back (AR-2)")
    add("--noise-std", type=float, help="slope noise in radians per lenslet")
    add("--snr", type=float, help="or: the slopes' signal-to-noise ratio in dB (10)")

    add = _command(optics, "simulate", "optics.simulate", "record slopes of a frozen flow")
    add("model", help="an adaptive-optics model")
    add("-o", "--output", default="slopes.npy", help="the slopes, .npy or .csv (%(default)s)")
    add("--phases", help="also write the true phases here")
    add("--steps", type=int, default=1000, help="frames (%(default)s)")
    add("--seed", type=int, default=0, help="of the turbulence and the noise (%(default)s)")
    add(
        "--layer",
        type=_numbers,
        action="append",
        metavar="X,Y[,WEIGHT]",
        help="a layer's wind, as in --layer=-0.5,0.25,2; repeat for more (default: the model's)",
    )

    add = _command(optics, "identify", "optics.identify", "learn a predictor from telemetry")
    add("slopes", nargs="+", help=f"{_SERIES}; the x and the y slopes may be two files")
    add("-o", "--output", help="the plan (default: beside the slopes, with the suffix .ttkf)")
    _sensor(add)
    add("--phases", help="the true phase of each frame, if it is known")
    add("--method", default="two-stage", help="two-stage (default), juang or mark")
    add("--gain", help="for juang and mark: full (default), sparse, two-stage or compressed")
    add("--order", type=int, help="lags of the slopes' autoregression (default: chosen)")
    add("--distance", type=float, help="lenslets that its first lag reaches (default: chosen)")
    add("--transition-distance", type=float, help="that a row of A reaches (default: chosen)")
    add("--gain-distance", type=int, help="that the sparse gain reaches")
    add("--cells", type=int, help="across the coarse grid")
    add("--lag", type=int, default=1, help="frames over which A is fitted (%(default)s)")
    _series_options(add)

    add = _command(optics, "learn", "optics.learn", "learn a whole controller from telemetry")
    add("slopes", nargs="+", help=f"one AOT file; or {_SERIES}, with x and y in one file or two")
    add("--loop", help="the name of an AOT file's control loop (default: the high-order one)")
    add("--commands", help="those sent after each frame (default: the loop was open)")
    add("--interaction", help="slopes x commands, as measured; needed unless an AOT file has it")
    add("-o", "--output", help="the plan (default: beside the slopes, with the suffix .ttkf)")
    add("--valid", help="the mask or index map of a Shack-Hartmann sensor")
    add("--actuators", help="the mask of the actuators on a grid, or two coordinates for each")
    add("--modes", help="actuators x modes; the interaction then has a column for each mode")
    add("--delay", type=float, help="in frames (default: an AOT file's, or 2)")
    add("--reference", help="the slopes to steer toward: a file or a number (default: zero)")
    add("--flat", help="the commands of a flat mirror: a file or a number (default: found)")
    add("--limit", type=float, help="clip the commands to this size")
    add("--low", help="or: the lowest commands, as a file or a number, as in --low=-1e-6")
    add("--high", help="and the highest")
    _series_options(add)


def _span(text: str) -> slice:
    try:
        start, stop = (int(part) if part else None for part in text.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not START:STOP") from None
    return slice(start, stop)


def _record(add: Any) -> None:
    add("data", help=_SERIES)
    add(
        "outputs_file",
        nargs="?",
        metavar="more",
        help="a second file, if the outputs have their own",
    )
    add("-u", "--inputs", type=_names, help="names, or numbers from 0, of the input columns")
    add("-y", "--outputs", type=_names, help="those of the output columns")
    add("--rows", type=_span, default=slice(None), metavar="START:STOP", help="the rows to use")
    _layout_options(add)
    add("--plot", help="draw the measured and the simulated output in this file")


def _volterra(commands: Any) -> None:
    volterra = _group(commands, "volterra", "Volterra system identification")
    add = _command(volterra, "fit", "volterra.fit", "identify a model from a record")
    _record(add)
    add("-o", "--output", help="the model (default: beside the data, with the suffix .ttkf)")
    add("--memory", type=int, default=8, help="inputs from u[t] back (%(default)s)")
    add("--degree", type=int, default=3, help="of the polynomial (%(default)s)")
    add("--feedback", type=int, default=0, help="past outputs (%(default)s)")
    add("--method", default="dictionary", help="dictionary (default), cores or tt")
    add(
        "--rank",
        type=int,
        help="rows of the dictionary (default: chosen), or the TT rank of the other methods",
    )
    add("--noise-var", type=float, help="variance of the output's noise (default: chosen)")
    add("--prior-var", type=float, help="variance of each raw coefficient (default: chosen)")

    add = _command(volterra, "simulate", "volterra.simulate", "run a model freely on an input")
    add("model", help="from 'volterra fit'")
    _record(add)
    add("-o", "--output", help="write the simulated output here, as .npy or .csv")
    add(
        "--initial", type=int, help="measured outputs to start from, unscored (default: the memory)"
    )


def _video(commands: Any) -> None:
    video = _group(commands, "video", "video completion")
    add = _command(video, "complete", "video.complete", "fill in the missing pixels of a video")
    add("video", help="from a fixed camera")
    add("-o", "--output", required=True, help="the completed video: .mp4, .mov, .mkv or .avi")
    add("--mask", help="an array, picture or video that is true or white where a pixel was seen")
    add("--invert-mask", action="store_true", help="it is true or white in the holes, as in OpenCV")
    add("--missing", type=float, help="or: drop this share of a clean video's pixels")
    add("--changing", action="store_true", help="drop other pixels on each frame")
    add("--seed", type=int, default=0, help="of the dropped pixels (%(default)s)")
    add("--background-frames", type=int, help="clean frames at the start (--missing: a quarter)")
    add("--background", help="or: a clean picture or video of the scene (--mask: learnt)")
    add("--truth", help="the undamaged video, to measure the error with --mask")
    add("--frames", type=int, help="complete only this many frames")
    add("--grey", action="store_true", help="work in grey")
    add("--side-by-side", action="store_true", help="write damaged, completed and true frames")
    add(
        "--bandwidth",
        type=int,
        help="use the thesis's kernel, of this many pixels (default: scales are chosen)",
    )
    add(
        "--start",
        choices=("background", "last"),
        help="from the background or the last clean frame",
    )
    add("--noise-std", type=float, default=0.0, help="of a seen pixel, in levels of 255")
    add("--method", default="steady", help="steady (default), or tt for the options below")
    add("--rank", type=int, help="TT rank of the covariance (1)")
    add("--state-rank", type=int, help="TT rank of the frame (30)")
    add("--block", type=int, help="pixels in one update (1)")
    add("--column-rank", type=int, help="TT rank of the extracted columns")
    add("--rounding", help="of the frame: svd (default), otr, rto or tsr")
    add(
        "--skip-covariance",
        dest="update_covariance",
        action="store_const",
        const=False,
        help="leave the covariance out of the update",
    )
