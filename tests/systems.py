"""Volterra systems and records that tests and benchmarks share."""

import functools

import numpy as np
import scipy.signal

PUBLISHED_MIXER = {12: 0.178, 17: 0.097, 26: 0.034}
MIXER = {"inputs": 2, "memory": 10, "degree": 7}


def mixer(snr, seed=0):
    """The inputs, the clean output and the noisy output of Batselier's double balanced mixer.

    It repeats every 50 samples.
    """
    t = np.arange(6000) / 5000
    u = np.stack([np.sin(200 * np.pi * t), np.sign(np.sin(600 * np.pi * t + np.pi / 8))], 1)
    clean = u.prod(axis=1)
    noise = np.random.default_rng(seed).normal(0, clean.std() * 10 ** (-snr / 20), 6000)
    return u, clean, clean + noise


def aperiodic_mixer(snr, seed=0):
    """The same product of a drifting oscillator and a random signal, so that no sample repeats."""
    rng = np.random.default_rng(seed)
    phase = np.cumsum(2 * np.pi * (0.02 + 0.004 * rng.standard_normal(8000)))
    signal = scipy.signal.lfilter([0.6], [1, -0.8], rng.standard_normal(8000))
    u = np.stack([np.sin(phase), np.tanh(signal)], 1)
    clean = u.prod(axis=1)
    return u, clean, clean + rng.normal(0, clean.std() * 10 ** (-snr / 20), 8000)


def regressors(u, memory, y=None, feedback=0):
    """Rows of 1, u[t], u[t-1], ..., y[t-1], ..., for a system that starts at rest."""
    u = u.reshape(len(u), -1)
    delayed = [np.vstack([0 * u[:k], u[: len(u) - k]]) for k in range(memory)]
    if feedback:
        y = y.reshape(len(y), -1)
        delayed += [np.vstack([0 * y[:k], y[:-k]]) for k in range(1, feedback + 1)]
    return np.hstack([np.ones((len(u), 1)), *delayed])


def powers(rows, degree):
    return np.array([functools.reduce(np.kron, [row] * degree) for row in rows])


def rmse(a, b):
    return float(np.sqrt(np.mean((a - b) ** 2)))


def wiener(rng, count, memory):
    """White input, and the output of a linear filter and then a soft clipper, of unit variance."""
    u = rng.uniform(-1.7, 1.7, count)
    taps = rng.standard_normal(memory) * np.exp(-2 * np.arange(memory) / memory)
    inner = np.convolve(u, taps / np.linalg.norm(taps))[:count]
    y = np.tanh(0.8 * inner) + 0.3 * inner**2
    return u, y / y.std()
