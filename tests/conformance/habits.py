"""The ways in which people use a filter, played on ours and on the reference together."""

import copy
import pickle

import numpy as np

import fastttkf
from tests import reference


def draw(rng, covariance):
    deviations = np.sqrt(covariance.diagonal())
    scales = np.where(deviations > 0, deviations, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(scales, scales))
    return deviations * (vectors @ (np.sqrt(values.clip(0)) * rng.standard_normal(len(values))))


class Twins:
    """Our filter and the textbook one, on one state that follows the model."""

    def __init__(self, model, matrices, running, seed):
        self.model, self.ours = model, running
        self.rng = np.random.default_rng(seed)
        self.theirs = reference.Kalman(**matrices)
        self.state = draw(self.rng, matrices["P0"])
        #: For each stage, the squared distance between the two means, and our variance. Both are
        #: over the reference's variance, and averaged over the states.
        self.distances, self.claims = [], []
        self.watched = False

    def measure(self, lost=False):
        y = self.theirs.C @ self.state + draw(self.rng, self.theirs.R)
        return np.where(lost, np.nan, y)

    def update(self, y):
        self.ours.update(y)
        self.theirs.update(y)
        self._compare()

    def predict(self):
        self.ours.predict()
        self.theirs.predict()
        self.state = self.theirs.A @ self.state + draw(self.rng, self.theirs.Q)
        self._compare()

    def run(self, steps, lost=lambda: False):
        for _ in range(steps):
            self.update(self.measure(lost()))
            self.predict()

    def _compare(self):
        if not self.watched:
            return
        variances = self.theirs.P.diagonal()
        difference = np.asarray(self.ours.mean, float) - self.theirs.x
        self.distances.append(np.mean(difference**2 / variances))
        if self.ours._runner.engine.rates_states:
            self.claims.append(np.mean(self.ours.variance(range(len(variances))) / variances))


def start_up(twins):
    twins.run(12)


def settled(twins):
    twins.run(6)


def scattered_gaps(twins):
    twins.run(12, lambda: twins.rng.random(twins.model.outputs) < 0.3)


def dead_sensors(twins):
    twins.run(15, lambda: np.arange(twins.model.outputs) % 2 == 0)
    twins.run(3)


def skipped_updates(twins):
    for _ in range(4):
        twins.predict()
        twins.run(1)


def forecast(twins):
    for _ in range(15):
        twins.predict()
    twins.run(2)


def repeated_updates(twins):
    for _ in range(4):
        twins.update(twins.measure())
        twins.update(twins.measure())
        twins.run(1)


def one_sensor_after_another(twins):
    first = np.arange(twins.model.outputs) % 2 == 0
    for _ in range(4):
        twins.update(twins.measure(first))
        twins.update(twins.measure(~first))
        twins.predict()


def retune(twins):
    """The sensors move, and then between an update and its prediction their noise grows."""
    theirs = twins.theirs
    for _ in range(3):
        C = theirs.C[::-1] * 2
        twins.ours.retune(C=C)
        theirs.C = C
        twins.update(twins.measure())
        twins.ours.retune(R=theirs.R * 3)
        theirs.R = theirs.R * 3
        twins.predict()


def swap_to_the_exact_filter(twins):
    twins.predict()
    twins.ours.swap(fastttkf.compile(twins.model, "dense"))
    twins.run(6)


def swap_there_and_back(twins):
    own = twins.ours.plan
    twins.ours.swap(fastttkf.compile(twins.model, "dense"))
    for _ in range(8):
        twins.predict()
    twins.ours.swap(own)
    twins.run(6)


def checkpoints(twins):
    for _ in range(2):
        twins.update(twins.measure())
        twins.ours = pickle.loads(pickle.dumps(twins.ours))
        twins.predict()
        twins.ours = copy.deepcopy(twins.ours)


#: All but the first begin once the filter has had time to settle.
HABITS = (
    start_up,
    settled,
    scattered_gaps,
    dead_sensors,
    skipped_updates,
    forecast,
    repeated_updates,
    one_sensor_after_another,
    retune,
    swap_to_the_exact_filter,
    swap_there_and_back,
    checkpoints,
)
