"""The ground state of an Ising chain, with `jac` as the ``grad_fn`` of PennyLane's Adam.

Each step takes 4 evaluations of the circuit, where the parameter-shift rule would take 24.
"""

import sys

import numpy as np
import pennylane as qml

import skbv

N_QUBITS, N_LAYERS, N_STEPS = 4, 3, 20 if "--quick" in sys.argv else 300
couplings = [qml.Z(i) @ qml.Z(i + 1) for i in range(N_QUBITS - 1)]
hamiltonian = qml.Hamiltonian(
    -np.ones(2 * N_QUBITS - 1), couplings + [qml.X(i) for i in range(N_QUBITS)], grouping_type="qwc"
)


@qml.qnode(qml.device("default.qubit", seed=0), diff_method=None)
def exact_energy(angles):
    for layer in range(N_LAYERS):
        for i in range(N_QUBITS):
            qml.RY(angles[..., layer, i], wires=i)
        for i in range(N_QUBITS - 1):
            qml.CZ([i, i + 1])
    return qml.expval(hamiltonian)


energy = qml.set_shots(exact_energy, shots=200)
# PennyLane broadcasts over a leading axis, so the circuit is a vectorized oracle.
jac = skbv.AdaptiveFD(energy, budget=4, vectorized=True, warm_start=True, random_state=0).jac

angles = qml.numpy.array(np.random.default_rng(0).uniform(0, np.pi, (N_LAYERS, N_QUBITS)))
print(f"first energy {exact_energy(angles):.2f}")
optimizer = qml.AdamOptimizer()
for step in range(N_STEPS):
    optimizer.stepsize = 0.1 * (1 - step / N_STEPS)
    angles = optimizer.step(energy, angles, grad_fn=jac)
print(f"last energy {exact_energy(angles):.2f}")
print(f"ground state {min(hamiltonian.eigvals()):.2f}")
