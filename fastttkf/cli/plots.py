"""Pictures, drawn with Matplotlib if it is installed."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fastttkf.checks import Array
from fastttkf.errors import InputError
from fastttkf.files import PathLike, replacing
from fastttkf.host import optional
from fastttkf.sweeps import Score


def check(path: PathLike | None) -> None:
    """Refuse, before any work, a picture that cannot be drawn."""
    if path is not None:
        optional("matplotlib.figure", "plot", "a picture")
        if Path(path).suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
            raise InputError(f"{path}: a picture is written as .png, .pdf, .svg or .jpg")


@contextmanager
def _figure(path: PathLike, width: float, height: float) -> Iterator[Any]:
    figure = optional("matplotlib.figure", "plot", "a picture").Figure(
        figsize=(width, height), layout="constrained"
    )
    yield figure
    with replacing(path) as draft:
        figure.savefig(draft, dpi=110)


def wavefronts(path: PathLike, truth: Array, prediction: Array, in_pupil: Array) -> None:
    """Draw the true, the predicted and the residual wavefront, without piston."""
    panels = {"True": truth, "Predicted": prediction, "Residual": truth - prediction}
    with _figure(path, 11, 3.4) as figure:
        for axes, (title, phase) in zip(figure.subplots(1, 3), panels.items(), strict=True):
            shown = np.where(in_pupil, phase - phase[in_pupil].mean(), np.nan)
            limit = np.ptp((phase if title == "Residual" else truth)[in_pupil]) / 2
            figure.colorbar(axes.imshow(shown, "RdBu_r", vmin=-limit, vmax=limit), label="rad")
            axes.set_title(f"{title}: {np.nanstd(shown):.2f} rad rms")
            axes.set_axis_off()


def loops(path: PathLike, left: dict[str, tuple[Array, Array]], in_pupil: Array) -> None:
    """Draw each controller's error over time, and the last phase that it could have removed."""
    with _figure(path, 12, 3.4) as figure:
        course, *maps = figure.subplots(1, 1 + len(left), width_ratios=[2] + [1] * len(left))
        limit = max(3 * phase[in_pupil].std() for _, phase in left.values())
        for axes, (name, (errors, phase)) in zip(maps, left.items(), strict=True):
            course.plot(errors, linewidth=0.8, label=name)
            shown = np.where(in_pupil, phase - phase[in_pupil].mean(), np.nan)
            image = axes.imshow(shown, "RdBu_r", vmin=-limit, vmax=limit)
            axes.set_title(f"{name}: {np.nanstd(shown):.2f} rad rms")
            axes.set_axis_off()
        figure.colorbar(image, label="rad")
        top = max(2 * np.median(errors) for errors, _ in left.values())
        course.set(xlabel="frame", ylabel="error, rad²", ylim=(0, top))
        course.legend()


def signals(path: PathLike, measured: Array | None, simulated: Array) -> None:
    """Draw each of the first eight simulated outputs, over the measured one and the error."""
    count = min(simulated.shape[1], 8)
    with _figure(path, 10, 1 + 2.2 * count) as figure:
        for k, axes in enumerate(figure.subplots(count, squeeze=False, sharex=True)[:, 0]):
            if measured is not None:
                axes.plot(measured[:, k], color="0.6", linewidth=1.5, label="measured")
            axes.plot(simulated[:, k], linewidth=0.8, label="simulated")
            if measured is not None:
                axes.plot(measured[:, k] - simulated[:, k], linewidth=0.8, label="error")
            axes.set(ylabel=f"output {k}")
        axes.set(xlabel="sample")
        figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)


def tradeoff(path: PathLike, scores: list[Score]) -> None:
    """Draw a sweep's error against its latency, with a line for each method and ranks as labels."""
    with _figure(path, 7, 4.5) as figure:
        axes = figure.subplots()
        for method in dict.fromkeys(score.method for score in scores):
            own = [score for score in scores if score.method == method]
            places = [(1e6 * (score.latency or 0), score.error) for score in own]
            axes.semilogx(*zip(*places, strict=True), "o-", label=method)
            for score, place in zip(own, places, strict=True):
                axes.annotate(score.rank or "", place, xytext=(4, 4), textcoords="offset points")
        axes.set(xlabel="median step, µs", ylabel="mean square prediction error")
        axes.legend(title="labels are ranks")
