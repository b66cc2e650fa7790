"""Write the files that every later release must open: python -m tools.write_fixtures

Run this once for a new format version. Files that exist are never replaced.
"""

from pathlib import Path

import numpy as np

from fastttkf.runtime.container import FORMAT_VERSION
from fastttkf.volterra import Volterra
from fastttkf.volterra.learners import LEARNERS
from tests import plans, reference
from tests.optics import WIND, telescope

FOLDER = Path(__file__).parents[1] / "tests" / "fixtures" / f"v{FORMAT_VERSION}"


def write_plan(name):
    plan = plans.small_plan(name)
    running, y = plan.filter(), plans.measurements(plan, 8)
    plan.save(FOLDER / f"{name}.plan.ttkf")
    first = reference.run(running, y[:4])
    running.save(FOLDER / f"{name}.checkpoint.ttkf")
    np.savez(FOLDER / f"{name}.npz", y=y, expected=[*first, *reference.run(running, y[4:])])


def write_volterra(name):
    u, y = np.random.default_rng(0).standard_normal((2, 60))
    model = Volterra(memory=2, degree=2, feedback=1, method=name.removeprefix("volterra-"), rank=16)
    model.fit(u[:50], u[:50] ** 2 + 0.1 * y[:50]).save(FOLDER / f"{name}.volterra.ttkf")
    np.savez(FOLDER / f"{name}.npz", u=u[50:], y=y[50:], expected=model.update(u[50:], y[50:]))


def write_online_volterra(name):
    """With more monomials than its rank, and no fit, a model keeps rows for its linear terms."""
    u, noise = np.random.default_rng(0).standard_normal((2, 110))
    model, y = Volterra(memory=4, degree=3, rank=16), u + 0.2 * u**3 + 0.1 * noise
    model.update(u[:100], y[:100])
    model.save(FOLDER / f"{name}.volterra.ttkf")
    u, y = u[100:], y[100:]
    np.savez(FOLDER / f"{name}.npz", u=u, y=y, expected=model.update(u, y))


def write_model(name):
    model = telescope(4, **WIND)
    model.save(FOLDER / f"{name}.model.npz")
    np.savez(FOLDER / f"{name}.npz", **{key: getattr(model, key).to_dense() for key in "ACQR"})


if __name__ == "__main__":
    FOLDER.mkdir(parents=True, exist_ok=True)
    writers = dict.fromkeys(plans.NAMES, write_plan)
    writers |= {f"volterra-{method}": write_volterra for method in LEARNERS}
    writers |= {"volterra-online": write_online_volterra, "optics": write_model}
    for name, write in writers.items():
        if not (FOLDER / f"{name}.npz").exists():
            write(name)
