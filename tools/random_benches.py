"""Learn controllers on seeded random benches that are not as `ao.learn` is told.

python -m tools.random_benches [COUNT] [--first SEED]

Each bench is recorded under its own integrator. Both laws then meet new turbulence twice: under the
same winds, and under winds that have turned and changed their speed.
"""

import argparse
import cmath
import functools
import math
import warnings
from typing import NamedTuple

import numpy as np

import fastttkf
from fastttkf import ao
from fastttkf.ao.control import loops
from fastttkf.ao.control.integrator import Integrator, best_integrator, highest_gain
from fastttkf.ao.simulation.scene import Scene, blowing
from fastttkf.checks import densified
from tests.telescopes import pyramid

RECORDED, FRESH, SETTLING, TOLD_DELAY = 2500, 700, 100, 2


class Outcome(NamedTuple):
    """Each gain is an integrator's error over the learnt controller's."""

    route: str
    reported: float
    over_best: float  # the integrator that is tuned on the new turbulence itself
    over_own: float
    after_turning: float  # over its own
    fell_back: bool


class Bench:
    def __init__(self, seed):
        self.seed, self.rng = seed, np.random.default_rng([seed, 23])
        rng = self.rng

        def maybe(chance, low, high, otherwise=0.0):
            return rng.uniform(low, high) if rng.random() < chance else otherwise

        lenslets, self.is_pyramid = int(rng.choice([8, 9, 10])), rng.random() < 0.25
        build = functools.partial(
            Scene,
            lenslets,
            coupling=rng.uniform(0.1, 0.35),
            sense=pyramid(ao.pupil(lenslets, 0.2)) if self.is_pyramid else None,
            twist=cmath.rect(maybe(0.3, 0.97, 1.03, 1), maybe(0.3, -0.04, 0.04)),
            skirt=maybe(0.3, 0.005, 0.04),
        )
        shift = np.array([maybe(0.5, -0.5, 0.5) for _ in "yx"])
        calibrated = densified(build(shift=shift).interaction)
        self.slip = np.array([maybe(0.3, -0.1, 0.1) for _ in "yx"])
        self.scene = build(shift=shift + self.slip)
        error = maybe(0.8, 3e-4, 3e-3) * abs(calibrated).max()
        self.measured = calibrated + error * rng.standard_normal(calibrated.shape)

        self.delay = TOLD_DELAY + maybe(0.5, -0.5, 0.5)
        self.lag, self.gain = maybe(0.4, 0, 0.5), maybe(0.5, 0.4, 1.3, 1.0)
        self.noise = math.exp(rng.uniform(math.log(0.02), math.log(1.5))) / (
            1 + 2 * self.is_pyramid
        )
        self.flat = maybe(0.3, 10, 300) * rng.uniform(0.5, 1, calibrated.shape[1])
        self.boiling, self.wild = maybe(0.3, 5e-4, 4e-3), rng.random() < 0.2
        self.shaking, self.frequency = maybe(0.15, 0.3, 1.5), rng.uniform(0.03, 0.15)
        self.winds = [
            (rng.uniform(0.01, 0.06), rng.uniform(0, 360), share)
            for share in rng.dirichlet(np.full(rng.integers(1, 6), 2))
        ]
        masks = {"valid": self.scene.valid, "actuators": self.scene.actuators}
        known = rng.choice([0, 1, 2], p=[0.7, 0.2, 0.1])
        self.masks = dict(list(masks.items())[max(known, self.is_pyramid) :])
        most = highest_gain(self.delay + self.lag / (1 - self.lag)) / max(self.gain, 1)
        self.integrator = Integrator(rng.uniform(0.3, 0.55) * most, 10 ** rng.uniform(-2, -0.5))

    def sky(self, frames, number, turn=0.0, faster=1.0):
        layers = [
            blowing(faster * speed, angle + turn, share) for speed, angle, share in self.winds
        ]
        scene, seed = self.scene, 3 * self.seed + number
        sky = scene.expose(scene.phases(layers, seed, self.boiling), frames, self.noise, seed)
        tilt = np.argwhere(scene.actuators)[:, 1] - len(scene.valid) / 2
        tilt /= (scene.shapes @ tilt)[scene.in_pupil.ravel()].std()
        wave = self.shaking * np.sin(2 * np.pi * self.frequency * np.arange(frames))
        shaken = np.outer(wave, tilt)
        return sky._replace(
            slopes=sky.slopes + shaken @ scene.interaction.T, best=sky.best - shaken
        )

    def close(self, step, sky):
        """Return the residuals and the commands, for a step whose commands count from the flat."""
        seen = self.gain * sky.slopes, self.gain * self.scene.interaction
        return loops.closed(step, *seen, self.delay, self.lag)

    def error(self, step, sky):
        try:
            commands = self.close(step, sky)[1]
        except fastttkf.Diverged:
            return math.inf
        return self.scene.error(sky, loops.on_mirror(commands, self.delay, self.lag))

    def learn(self):
        sky = self.sky(RECORDED, 0)
        record = self.close(self.integrator.stepper(self.measured), sky)
        while not abs(record[1]).max() < 3 * abs(sky.best).max():  # Its own loop must be sound.
            self.integrator = self.integrator._replace(ridge=3 * self.integrator.ridge)
            record = self.close(self.integrator.stepper(self.measured), sky)
        slopes, commands = (each[SETTLING:] for each in record)
        slopes[900, 40] += 1e4 * self.wild
        return ao.learn(slopes, commands + self.flat, self.measured, delay=TOLD_DELAY, **self.masks)

    def outcome(self, plan):
        change = self.rng.uniform(-60, 60), self.rng.uniform(0.7, 1.3)
        skies, errors, fell_back = (self.sky(FRESH, 1), self.sky(FRESH, 2, *change)), [], False
        for sky in skies:
            loop = plan.filter()
            steps = (
                self.integrator.stepper(self.measured),
                lambda y, loop=loop: loop.step(y) - self.flat,
            )
            errors.append([self.error(step, sky) for step in steps])
            fell_back |= loop.fallen_back
        score = functools.partial(self.scene.error, skies[0])
        best = best_integrator(
            skies[0].slopes, self.scene.interaction, self.delay, score, self.lag
        )[1]
        (own, ours), (turned, ours_turned) = errors
        found = plan.details()
        gains = min(best, own) / ours, own / ours, turned / ours_turned
        return Outcome(found["route"], found["gain_over_integrator"], *gains, fell_back)


def run(seed):
    bench = Bench(seed)
    with warnings.catch_warnings(action="ignore", category=fastttkf.Caution):
        return bench.outcome(bench.learn())


def summary(outcomes):
    """Yield the rows of a table."""
    yield "| Route | Benches | Over | Least | 10% | Median | 90% | Most |"
    for route in [None, *sorted({each.route for each in outcomes})]:
        some = [each for each in outcomes if route in (None, each.route)]
        for name in Outcome._fields[2:5]:
            spread = np.percentile([getattr(each, name) for each in some], [0, 10, 50, 90, 100])
            cells = " | ".join(f"{gain:.2f}" for gain in spread)
            yield f"| {route or 'all'} | {len(some)} | {name} | {cells} |"
    boasts = [each.reported / each.over_best for each in outcomes]
    yield f"reported over true gain: median {np.median(boasts):.2f}, at most {max(boasts):.2f}"
    yield f"fell back: {sum(each.fell_back for each in outcomes)}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", nargs="?", type=int, default=200)
    parser.add_argument("--first", type=int, default=0)
    arguments, outcomes = parser.parse_args(), []
    for seed in range(arguments.first, arguments.first + arguments.count):
        outcomes.append(run(seed))
        print(seed, outcomes[-1], flush=True)
    print(*summary(outcomes), sep="\n")


if __name__ == "__main__":
    main()
