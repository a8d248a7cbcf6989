"""PennyLane's Adam with `jac`, beside its SPSAOptimizer and noisyopt, at equal evaluations.

The task is that of pennylane_circuit.py, for several sizes, with the circuit simulated in NumPy for
speed. The gap is the final energy above the lowest that the circuit can reach, as a geometric mean
over starting points. Each peer is given with its defaults, and with the best of nine pairs of gains
in hindsight. Ours has one setting throughout.
"""

import argparse
import itertools
from functools import partial

import noisyopt
import numpy as np
import pandas as pd
import pennylane as qml
from scipy import linalg, optimize
from scipy.stats import gmean

import skbv

N_LAYERS = 3


class Chain:
    """Layers of RY and CZ gates, and the energy of an Ising chain in a transverse field."""

    def __init__(self, n_qubits, shots):
        self.n, self.shots = n_qubits, shots
        bits = np.array(list(itertools.product([0, 1], repeat=n_qubits)))
        spins = 1 - 2 * bits
        self.phases = (-1) ** (bits[:, 1:] * bits[:, :-1]).sum(axis=1)
        self.outcomes = -(spins[:, 1:] * spins[:, :-1]).sum(axis=1), -spins.sum(axis=1)
        self.to_x_basis = linalg.hadamard(2**n_qubits) / 2 ** (n_qubits / 2)

    def probabilities(self, angles):
        state = np.eye(1, 2**self.n)[0]
        for layer in np.asarray(angles).reshape(N_LAYERS, self.n) / 2:
            for i, (cos, sin) in enumerate(zip(np.cos(layer), np.sin(layer))):
                state = np.array([[cos, -sin], [sin, cos]]) @ state.reshape(2**i, 2, -1)
            state = state.ravel() * self.phases
        return state**2, (self.to_x_basis @ state) ** 2

    def exact(self, angles):
        return sum(map(np.dot, self.probabilities(angles), self.outcomes))

    def sampled(self, angles, rng):
        counts = (rng.multinomial(self.shots, p / p.sum()) for p in self.probabilities(angles))
        return sum(map(np.dot, counts, self.outcomes)) / self.shots


def adam_with_jac(energy, x, n_evaluations, seed):
    jac = skbv.AdaptiveFD(lambda x: energy(x), budget=4, warm_start=True, random_state=seed).jac
    optimizer, x, n_steps = qml.AdamOptimizer(), qml.numpy.array(x), n_evaluations // 4
    for step in range(n_steps):
        optimizer.stepsize = 0.1 * (1 - step / n_steps)
        x = optimizer.step(energy, x, grad_fn=jac)
    return x


def pennylane_spsa(energy, x, n_evaluations, seed, **gains):
    optimizer, x = qml.SPSAOptimizer(maxiter=n_evaluations // 2, **gains), qml.numpy.array(x)
    for _ in range(n_evaluations // 2):
        x = optimizer.step(lambda x: np.array(energy(x)), x)
    return x


def noisyopt_spsa(energy, x, n_evaluations, seed, **gains):
    return noisyopt.minimizeSPSA(
        energy, x.copy(), niter=n_evaluations // 2, paired=False, **gains
    ).x


def measure(chain, n_evaluations, repeats):
    starts = np.random.default_rng(0).uniform(0, np.pi, (repeats, N_LAYERS * chain.n))
    lowest = min(optimize.minimize(chain.exact, x).fun for x in starts[:4])

    def gap(method):
        found = []
        for seed, x in enumerate(starts):
            np.random.seed(seed)  # noqa: NPY002, since both peers draw their directions from it
            energy = partial(chain.sampled, rng=np.random.default_rng(seed))
            found.append(chain.exact(method(energy, x, n_evaluations, seed)) - lowest)
        return gmean(np.maximum(found, 1e-4))

    row = {"Adam with jac": gap(adam_with_jac)}
    for name, peer in ("SPSAOptimizer", pennylane_spsa), ("noisyopt", noisyopt_spsa):
        gains = itertools.product([0.3, 1.0, 3.0], [0.1, 0.3, 1.0])
        row[name] = gap(peer)
        row[f"{name}, tuned"] = min(gap(partial(peer, a=a, c=c)) for a, c in gains)
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evaluations", type=int, default=1200)
    parser.add_argument("--repeats", type=int, default=6)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    sizes = (20, 1) if options.quick else (options.evaluations, options.repeats)
    rows = {
        f"{n} qubits, {shots} shots": measure(Chain(n, shots), *sizes)
        for n, shots in [(4, 200), (6, 50)]
    }
    print(pd.DataFrame(rows).T.to_string(float_format="{:.3f}".format))
