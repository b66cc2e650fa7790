"""Gedon's experiment: the TT filter on random stable systems whose A and C have TT rank 5.

python -m tools.random_systems [--largest 10]
"""

import argparse
import time

import numpy as np
from threadpoolctl import threadpool_limits

import fastttkf

STEPS, RUNS, Q, R = 25, 3, 0.1, 0.5
# Without a cap the ranks, and the time, grow fourfold with every second core.
LARGEST_UNCAPPED = {"one output": 7, "all outputs": 6}
LARGEST_SPREAD = 7


def random_train(rng, cores, rows):
    ranks = [1, *[5] * (cores - 1), 1]
    shapes = ((ranks[k], rows, 2, ranks[k + 1]) for k in range(cores))
    return fastttkf.TTMatrix(rng.standard_normal(shape) for shape in shapes).round()


def random_model(rng, cores, rows):
    A, C = random_train(rng, cores, 2), random_train(rng, cores, rows)
    A *= 0.9 / abs(np.linalg.eigvals(A.to_dense())).max()
    return fastttkf.Model(A, C * (np.sqrt(C.shape[0]) / C.norm()), Q, R)


def simulate(rng, model):
    state, states = rng.standard_normal(model.states), []
    for _ in range(STEPS + 1):
        states.append(state)
        state = model.A @ state + rng.normal(0, np.sqrt(Q), model.states)
    outputs = [model.C @ x + rng.normal(0, np.sqrt(R), model.outputs) for x in states[:-1]]
    return np.array(states[1:]), outputs


def score(model, states, outputs, **settings):
    """Return the seconds a step and the squared prediction error, or NaN if it diverged."""
    running, seconds, error = fastttkf.compile(model, **settings).filter(), [], 0.0
    for state, y in zip(states, outputs, strict=True):
        start = time.perf_counter()
        try:
            running.step(y)
        except fastttkf.Diverged:
            return np.nan, np.nan
        seconds.append(time.perf_counter() - start)
        error += np.sum((np.asarray(running.mean) - state) ** 2)
    return np.median(seconds), error


def row(kind, cores):
    rng, spread = np.random.default_rng(cores), kind == "all outputs"
    ranks = [1, 5] + [4**cores] * (cores <= LARGEST_UNCAPPED[kind])
    tt = {"method": "tt", "state_rank": 32, "tol": 1e-6, "update": "spread" if spread else "matrix"}
    results = []
    for _ in range(RUNS):
        model = random_model(rng, cores, 2 if spread else 1)
        record = simulate(rng, model)
        scores = [score(model, *record, rank=rank, **tt) for rank in ranks]
        results.append([score(model, *record, method="dense"), *scores])
    seconds, errors = np.transpose(results, (2, 1, 0))
    cells = [f"{1e3 * seconds[0].mean():.3g} ms"]
    for times, error in zip(seconds[1:], errors[1:] / errors[0], strict=True):
        good = np.isfinite(error)
        cell = f"{1e3 * times[good].mean():.3g} ms, {error[good].mean():.3f}" if good.any() else ""
        cells.append(cell + ("" if good.all() else f" ({RUNS - good.sum()} of {RUNS} diverged)"))
    return f"| {kind} | {2**cores} | {' | '.join([*cells, 'not run'][:4])} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--largest", type=int, default=10, help="cores, each of size 2")
    largest = parser.parse_args().largest
    print("| System | States | `dense` | Rank 1 | Rank 5 | Uncapped |\n|---|---|---|---|---|---|")
    with threadpool_limits(1):
        for kind, most in (("one output", largest), ("all outputs", min(largest, LARGEST_SPREAD))):
            for cores in range(4, most + 1, 2):
                print(row(kind, cores), flush=True)


if __name__ == "__main__":
    main()
