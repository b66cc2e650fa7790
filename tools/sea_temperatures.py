"""The manual's example of a cloudy sea, scored beside the usual ways to fill its gaps.

python -m tools.sea_temperatures draws docs/images/sea.png.
"""

import re
from pathlib import Path

import numpy as np
import scipy.ndimage

DOCS = Path(__file__).parents[1] / "docs"


def from_the_manual():
    """Run the example as it is printed, and return its names."""
    blocks = re.findall(r"```python\n(.*?)```", (DOCS / "records.md").read_text(), re.DOTALL)
    names = {}
    exec(next(block for block in blocks if "iris_sample_data" in block), names)
    return names


def in_time(anomalies):
    """Interpolate each cell along straight lines between the months in which it was seen."""
    months, filled = np.arange(len(anomalies)), np.zeros(anomalies.shape)
    for cell in np.ndindex(anomalies.shape[1:]):
        own = anomalies[:, *cell]
        if (seen := np.isfinite(own)).any():
            filled[:, *cell] = np.interp(months, months[seen], own[seen])
    return filled


def dineof(anomalies, most=20, rounds=40):
    """Yield the gaps as filled by 1, 2, ... leading patterns (Beckers and Rixen, 2003)."""
    table = anomalies.reshape(len(anomalies), -1)
    missing, filled = np.isnan(table), np.nan_to_num(table)
    for count in range(1, most + 1):
        for _ in range(rounds):
            times = np.linalg.eigh(filled @ filled.T)[1][:, -count:]
            filled = np.where(missing, times @ (times.T @ filled), table)
        yield filled.reshape(anomalies.shape)


def blurs(anomalies):
    """Yield Gaussian means of what was seen nearby in space and time, of several widths."""
    seen, values = np.isfinite(anomalies) * 1.0, np.nan_to_num(anomalies)
    for months in (0, 0.25, 0.3, 0.35, 0.5):
        for cells in (0.7, 1, 1.5, 2):
            widths = months, cells, 2 * cells
            total, weight = (
                scipy.ndimage.gaussian_filter(a, widths, truncate=8) for a in (values, seen)
            )
            yield total / (weight + 1e-30)


def scores(example):
    """Return each method's error under the clouds, and our share within two deviations.

    DINEOF and the blur are given the setting that is best on those very cells.
    """
    anomalies = example["anomalies"]
    truth = example["sea"] - example["usual"]
    hidden = np.isnan(anomalies) & np.isfinite(truth)

    def error(filled):
        return float(np.sqrt(np.mean((filled - truth)[hidden] ** 2)))

    errors = {
        "fastttkf": error(example["means"].reshape(truth.shape)),
        "interpolation in time": error(in_time(anomalies)),
        "DINEOF": min(map(error, dineof(anomalies))),
        "blur": min(map(error, blurs(anomalies))),
    }
    misses = abs(example["filled"] - example["sea"])[hidden]
    return errors, float(np.mean(misses < 2 * example["deviations"][hidden]))


def draw(example, month=44):
    import matplotlib.pyplot as plt

    usual = example["usual"]
    land = 0 * usual
    panels = {
        "Seen between the clouds": example["anomalies"][month],
        "Smoothed": example["filled"][month] - usual,
        "True": example["sea"][month] - usual,
        "Two deviations": 2 * example["deviations"][month] + land,
    }
    figure, axes = plt.subplots(len(panels), figsize=(9, 4.6), layout="constrained")
    for axis, (title, values) in zip(axes, panels.items(), strict=True):
        axis.set(xticks=[], yticks=[], facecolor="0.6")
        axis.set_title(title, loc="left", fontsize=10)
        image = axis.imshow(values, cmap="RdBu_r", vmin=-3, vmax=3, origin="lower", aspect="auto")
    figure.colorbar(image, ax=axes, label="K, from each cell's mean")
    figure.savefig(DOCS / "images" / "sea.png", dpi=100)


if __name__ == "__main__":
    found = from_the_manual()
    print(scores(found))
    draw(found)
