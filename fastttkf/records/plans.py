"""The plan that suits a record, and the model that a plan still holds."""

import numpy as np
import scipy.sparse

from fastttkf.checks import Array
from fastttkf.methods.compiling import compile_model
from fastttkf.methods.dense import compiler as dense
from fastttkf.methods.steady.sampled.engine import SampledLayout
from fastttkf.model.model import Model
from fastttkf.records.record import Record
from fastttkf.runtime.compiled import Compiled, parts_of
from fastttkf.runtime.interfaces import Progress
from fastttkf.runtime.plan import Plan
from fastttkf.tt import kron


def plan_for(model: Model, record: Record, progress: Progress) -> Plan:
    """Return the plan of `auto`, unless the record's matrices change and that could not follow."""
    method = "auto"
    if record.changes:
        movable = record.changes.keys() <= {"C", "R"} and model.states > dense.FALLBACK_UP_TO
        method = "dictionary" if movable else "dense"
    return compile_model(model, method, progress=progress)


def model_of(plan: Compiled, x0: Array | None = None) -> Model | None:
    """Return the model of a plan of method `steady`, if it holds one. It has lost its P0."""
    _, contents, _, layout, _ = parts_of(plan)
    n, p, q = plan.states, plan.outputs, plan.inputs
    if isinstance(layout, SampledLayout):
        W = kron(*map(_from_band, layout.bands))
        C = scipy.sparse.csr_array((np.ones(p), layout.selected, np.arange(p + 1)), (p, n))
        P0 = "stationary" if abs(layout.decay) < 1 else W
        return Model(layout.decay, C, W, layout.noise, x0=x0, P0=P0)
    if "precision" not in contents.arrays or contents.optional_operator("Q", n, n) is None:
        return None
    shapes = {"A": (n, n), "C": (p, n), "Q": (n, n), "R": (p, p)}
    A, C, Q, R = (contents.operator(name, *shape) for name, shape in shapes.items())
    B, D = contents.optional_operator("B", n, q), contents.optional_operator("D", p, q)
    return Model(A, C, Q, R, B=B, D=D, x0=x0)


def _from_band(band: Array) -> Array:
    """Return the symmetric matrix with these entries around its diagonal."""
    reach = band.shape[1] // 2
    diagonals = band.T.astype(np.float64), np.arange(reach, -reach - 1, -1)
    return scipy.sparse.dia_array(diagonals, (len(band),) * 2).toarray()
