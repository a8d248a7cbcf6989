"""How a queue's mean time in system responds to its two rates, beside the exact answer."""

import skbv

queue = skbv.problems.queue()
result = skbv.gradient(
    queue.oracle, queue.x, bounds=queue.bounds, vectorized=True, budget=100_000, random_state=0
)
print(f"Gradient from {result.n_evaluations:,} noisy runs, with 95% intervals:")
print(result.to_frame()[["value", "low", "high"]].assign(exact=queue.gradient).round(4))
