"""The arrays of the exact filter, for n states and p outputs."""

from typing import NamedTuple

from fastttkf.kernels.jit import Floats, Ints

#: The entries of `State.mode`: whether the matrix is P itself and not its root; whether P has
#: settled; the whole updates since the last prediction, with any other change counting twice; and
#: the steps in a row that have hardly moved P.
SQUARED, SETTLED, CHANGES, CALM = range(4)
#: The entries of `Exact.flags`: the retuned matrices that `prepare` has yet to read, as bits;
#: whether the drafts hold the settled update; whether `Exact.draft` is P itself; whether C is
#: mostly zeros; whether an output has no noise; whether the filter may leave the root form, and
#: may settle; the outputs that the last call saw; and those in each block of the gain.
STALE, READY, DRAFT_SQUARED, SPARSE, NOISE_FREE, MAY_SQUARE, MAY_SETTLE, SEEN, TOGETHER = range(9)
#: The bits of the six matrices.
A_BIT, B_BIT, C_BIT, D_BIT, Q_BIT, R_BIT = (1 << bit for bit in range(6))


class Noise(NamedTuple):
    """The covariance of a noise."""

    root: Floats  # its diagonal, or an upper triangle by rows
    full: Ints  # (1,): 1 for the triangle
    covariance: Floats  # of the triangle, flat, if the filter may leave the root form


class State(NamedTuple):
    """What a step continues from."""

    mean: Floats
    matrix: Floats  # (n, n): P, or a root U with P = Uᵀ U. Once settled, that before an update
    mode: Ints
    signature: Floats  # (2, n) in float64: of P after the last prediction; see kernels.py
    finest: Floats  # (n,) in float64: the most information on each state that an output has had
    log_likelihood: Floats  # (1,) in float64


class Gain(NamedTuple):
    """An update's gain, for blocks of the outputs that were seen, one block after another.

    Given the earlier blocks, a block's innovation v has the covariance Fᵀ F. It moves the mean by
    Wᵀ F⁻ᵀ v, and lowers P by Wᵀ W. An output that is known already has a zero row in both.
    """

    seen: Ints  # (p,): the outputs, in the order in which they are taken
    factors: Floats  # the rows of each upper triangle F, each as long as a whole block
    rows: Floats  # (p, n): the rows of each W
    inverses: Floats  # (p,): 1 over the diagonal of F, or 0
    totals: Floats  # (2,) in float64: the outputs that were not known, and their log det 2πS


class Exact(NamedTuple):
    """What a step reads besides the system, and its buffers."""

    C: Floats  # (p, n)
    sparse_A: tuple[Ints, Ints, Floats]  # in CSR form, if the system has it sparse or diagonal
    spans: Ints  # (p, 2): the first column of each row of C that is not zero, and past its last
    leading: Floats  # (p,): the entry in that first column
    process: Noise
    noise: Noise
    block: int  # the outputs that are taken together if R is diagonal
    probe: Floats  # (n,): fixed numbers without a pattern
    floors: Floats  # (n,) in float64: variances that are as good as zero
    flags: Ints
    gain: Gain
    draft: Floats  # (n, n), like the state's matrix
    stack: Floats  # (n + outputs taken together)² numbers, and at least 2 n²
    chosen: Floats  # n · outputs taken together
    strips: Floats  # (2, n · rows of P that are moved together)
    train_work: Floats  # for applying A to that many vectors
    white: Floats  # (n, n): T of root_form.py
    white_gains: Floats  # (p, n): its G
    innovation: Floats  # (p,)
    units: Floats  # (p,): F⁻ᵀ v
    vectors: Floats  # (3, n)
    variances: Floats  # (3, n) in float64: two of the signature's draft, and one for the forms
    work: Floats  # 65 (n + outputs taken together) numbers
