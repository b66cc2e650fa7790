"""The law for a large pupil: a Kalman filter that is diagonal in spatial frequency.

The grid is a little wider than the pupil. Each of its frequencies has a few *waves*: for each layer
of the turbulence the strongest of those that look alike on the lenslets, and one slow shape of the
mirror. A wave g of a layer with the wind v turns by a = exp(-2πi g · v - damping) in each frame.

    e = s - expected                                  the innovations of the open-loop slopes
    x ← a (x + K FFT(spreader @ e))
    fields = IFFT(Σ c x, Σ m x)                       the next slopes; an endless mirror's commands
    expected = reader @ fields,  commands = fit @ fields

If the corrections K e keep turning a layer's waves, its wind is off. So each step also does a small
share of three chores: it samples that turning, sets a and m by the latest winds, and finds K anew.
"""

import math
from typing import NamedTuple

from fastttkf.kernels import fourier
from fastttkf.kernels.arrays import add, clear, dot, view
from fastttkf.kernels.binding import Bound, arguments
from fastttkf.kernels.complexes import Complex
from fastttkf.kernels.jit import Floats, Ints, apart, entry, inline, kernel
from fastttkf.kernels.packed import Packed, apply
from fastttkf.kernels.simd import cover, loop, tile, vectorised
from fastttkf.kernels.values import Index, Indices, Lanes, Reals
from fastttkf.methods.controller.gains import (
    ACROSS,
    BLOCK,
    DOWN,
    FACTS,
    FIT,
    PARTS,
    REACH,
    SIGHTS,
    WATCHED,
    A,
    C,
    K,
    M,
    X,
    find_gains,
    slots,
)

_ROUND = 48  # frames, from one correction of the winds to the next
_SAMPLED = 4  # A wave's turning is sampled once in this many frames.
_ALL_GAINS = 1200  # frames, over which the renewal of all gains is spread evenly
_FASTEST = 0.6  # lenslets a frame
# Of a layer's expected energy: what is added to it, and the least at which the wind is followed.
_FLOOR, _FAINT = 0.3, 0.08


class Sky(NamedTuple):
    """What the waves are. The first ones are each layer's own at the grid's frequency."""

    facts: Floats  # (blocks, waves, FACTS, BLOCK)
    noise: Floats  # (blocks, BLOCK)
    layers: Ints  # of each wave; the slow shape's comes after all others
    damping: (
        Floats  # (layers + 1, 3): a constant, and the factors on REACH and on it times the speed
    )
    lead: float  # frames
    follow: float  # the share of a wind's error that one round corrects
    iterations: int  # of the recursion for K
    watched: Ints  # the blocks that have waves whose turning counts
    expected: Floats  # (layers,): the size of `moments` under the energy that the layer should have


class Layers(NamedTuple):
    """The law, with one filter's state and work space."""

    sky: Sky
    tables: fourier.Tables
    spreader: Packed
    reader: Packed
    fit: Packed
    #: commands += trade[1].T @ trade[0] @ commands drops the piston, and offloads to other mirrors.
    trade: Floats
    waves: Floats  # (blocks, waves, SIGHTS, BLOCK)
    expected: Floats
    winds: Floats  # (layers + 1, 2): down and across
    moments: Floats  # (layers, 5): Σ g · turning, and Σ g gᵀ · energy
    clock: Ints
    innovation: Floats
    fields: Floats
    spectra: Floats  # (3, 2, n, n / 2)
    rates: Floats  # (waves, 5)
    scratch: Floats  # in float64


def _correction(wave: Reals, e: list[Complex], at: Lanes) -> Complex:
    first, second = (Complex.read(wave, at.moved((K + 2 * k) * BLOCK), BLOCK) for k in range(2))
    return (first * e[0]).plus(second, e[1])


def _innovations(spectra: Reals, at: Lanes) -> list[Complex]:
    plane = spectra.strides[1]
    return [Complex.read(spectra, at.moved(2 * k * plane), plane) for k in range(2)]


@vectorised
def _innovate(y: Reals, opened: Reals, expected: Reals, out: Reals) -> None:
    for lanes in cover(y, y.size):
        out[lanes] = (opened[lanes] - expected[lanes]).where(y[lanes].equals(y[lanes]), 0.0)


@vectorised
def _advance(waves: Reals, spectra: Reals) -> None:
    """Correct and turn each wave. The innovations' spectra make way for those of the fields."""
    blocks, count, _, _ = waves.shape
    plane = spectra.strides[1]
    for block in loop(0, blocks):
        for start in loop(0, BLOCK, waves.lanes):
            at = Lanes(start, waves.lanes)
            e, sums = _innovations(spectra, at.moved(block * BLOCK)), tile(waves, 3, 2)
            for k in loop(0, count):
                wave = waves.after((block * count + k) * SIGHTS * BLOCK)
                # Each pass over a block fetches its share of the next, so the memory never rests.
                for row in range(0, SIGHTS, BLOCK // waves.lanes):
                    wave.prefetch((count * SIGHTS + row + start // waves.lanes) * BLOCK)
                x = slots(wave, at, X)
                for j in range(2):
                    x = x.plus(slots(wave, at, K + 2 * j), e[j])
                x = x * slots(wave, at, A)
                x.write(wave, at.moved(X * BLOCK), BLOCK)
                totals = [Complex(*sums[j]) + x * wave[at.moved((C + j) * BLOCK)] for j in range(2)]
                totals.append(Complex(*sums[2]).plus(slots(wave, at, M), x))
                for (real, imag), total in zip(sums, totals, strict=True):
                    real.become(total.real)
                    imag.become(total.imag)
            for j, pair in enumerate(sums):
                Complex(*pair).write(spectra, at.moved(block * BLOCK + 2 * j * plane), plane)


@vectorised
def _sample(
    waves: Reals, facts: Reals, spectra: Reals, blocks: Indices, first: Index, moments: Reals
) -> None:
    """Add how far the coming corrections turn the waves of every few of these blocks."""
    count = waves.shape[1]
    for layer in loop(0, moments.shape[0]):
        (sums,) = tile(waves, 1, 5)
        for which in loop(first, blocks.shape[0], _SAMPLED):
            own = blocks[which] * count + layer
            wave, fact = waves.after(own * SIGHTS * BLOCK), facts.after(own * FACTS * BLOCK)
            for start in loop(0, BLOCK, waves.lanes):
                at = Lanes(start, waves.lanes)
                x = slots(wave, at, X)
                change = _correction(
                    wave, _innovations(spectra, at.moved(blocks[which] * BLOCK)), at
                )
                down, across, weight = (fact[at.moved(k * BLOCK)] for k in (DOWN, ACROSS, WATCHED))
                turning, energy = (x.conjugate() * change).imag * weight, x.energy() * weight
                terms = down * turning, across * turning, down * down * energy
                for k, term in enumerate(
                    (*terms, down * across * energy, across * across * energy)
                ):
                    sums[k] += term
        for k, total in enumerate(sums):
            moments[5 * layer + k] += total.total()


@vectorised
def _turns(waves: Reals, facts: Reals, rates: Reals, first: Index, stride: Index) -> None:
    """Set a and m of every few blocks. Each wave has the rates of its exponent, and a lead."""
    blocks, count, _, _ = waves.shape
    for block in loop(first, blocks, stride):
        for k in loop(0, count):
            wave = waves.after((block * count + k) * SIGHTS * BLOCK)
            fact = facts.after((block * count + k) * FACTS * BLOCK)
            constant, by_reach, by_down, by_across, lead = (rates[5 * k + j] for j in range(5))
            for start in loop(0, BLOCK, waves.lanes):
                at = Lanes(start, waves.lanes)
                down, across, reach = (fact[at.moved(j * BLOCK)] for j in (DOWN, ACROSS, REACH))
                exponent = Complex(reach * by_reach + constant, down * by_down + across * by_across)
                exponent.exp().write(wave, at.moved(A * BLOCK), BLOCK)
                ahead = (exponent * lead).exp() * slots(fact, at, FIT)
                ahead.write(wave, at.moved(M * BLOCK), BLOCK)


@apart
def _set_turns(
    sky: Sky, winds: Floats, waves: Floats, rates: Floats, first: int, stride: int
) -> None:
    for k, layer in enumerate(sky.layers):
        down, across = winds[layer]
        constant, boiling, spread = sky.damping[layer]
        rates[k, 0], rates[k, 1] = -constant, -boiling - spread * math.sqrt(down**2 + across**2)
        rates[k, 2], rates[k, 3], rates[k, 4] = -math.tau * down, -math.tau * across, sky.lead - 1
    _turns(waves, sky.facts, rates, first, stride)


@inline
def _renew_gains(law: Layers, part: int) -> None:
    sky, block = law.sky, part // PARTS
    find_gains(
        law.waves[block],
        sky.facts[block],
        sky.noise[block],
        part % PARTS,
        sky.iterations,
        law.scratch,
    )


@kernel
def _correct_winds(law: Layers) -> None:
    for layer, expected in enumerate(law.sky.expected):
        down, across, dd, da, aa = law.moments[layer]
        expected *= _ROUND / _SAMPLED
        if dd + aa > _FAINT * expected:  # Without turbulence, noise would steer the wind.
            dd, aa = dd + _FLOOR * expected / 2, aa + _FLOOR * expected / 2
            share = law.sky.follow / (math.tau * (dd * aa - da * da))
            for axis, change in enumerate((aa * down - da * across, dd * across - da * down)):
                wind = law.winds[layer, axis] - share * change
                if abs(wind) < _FASTEST:
                    law.winds[layer, axis] = wind
    clear(law.moments)


@kernel
def _read_out(law: Layers, commands: Floats) -> None:
    fourier.inverse(law.spectra, law.tables, law.fields)
    apply(law.reader, law.fields, law.expected, law.expected)
    apply(law.fit, law.fields, commands, commands)
    for k in range(law.trade.shape[1]):
        add(dot(law.trade[0, k], commands), law.trade[1, k], commands)


@kernel
def recall(law: Layers, commands: Floats) -> None:
    """Write the commands for waves that have been turned back by one frame."""
    clear(law.spectra)
    _advance(law.waves, law.spectra)
    _read_out(law, commands)


@kernel
def respond(law: Layers, y: Floats, opened: Floats, afresh: bool, commands: Floats) -> None:
    """Take a frame of open-loop slopes, but for those that y lacks, and write the commands."""
    sky, waves, frame = law.sky, law.waves, law.clock[0]
    if afresh:
        waves[:, :, X : X + 2] = 0
        clear(law.expected)
        clear(law.moments)
    _innovate(y, opened, law.expected, law.innovation)
    n = law.spectra.shape[2]
    apply(law.spreader, law.innovation, law.fields, law.fields)
    fourier.forward(view(law.fields, 0, (2, n, n)), law.tables, law.spectra)
    if sky.follow:
        _sample(waves, sky.facts, law.spectra, sky.watched, frame % _SAMPLED, law.moments)
    _advance(waves, law.spectra)
    _read_out(law, commands)

    if sky.follow:
        if frame % _ROUND == _ROUND - 1:
            _correct_winds(law)
        _set_turns(sky, law.winds, waves, law.rates, frame % _ROUND, _ROUND)
        parts, due = len(waves) * PARTS, frame % _ALL_GAINS
        for part in range(due * parts // _ALL_GAINS, (due + 1) * parts // _ALL_GAINS):
            _renew_gains(law, part)
    law.clock[0] += 1


@kernel
def rest(law: Layers) -> float:
    """Do nothing: this law does all its work when a frame comes."""
    return 0.0


@entry("method 'controller'")
def tune(bound: Bound[Layers], _: int) -> int:
    """Set every wave's a, m and K by the present winds."""
    (law,) = arguments(bound)
    sky = law.sky
    _set_turns(sky, law.winds, law.waves, law.rates, 0, 1)
    for part in range(len(law.waves) * PARTS):
        _renew_gains(law, part)
    return 0
