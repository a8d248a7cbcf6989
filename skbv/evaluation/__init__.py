"""Calling the oracle: its arguments, its random streams, and the workers that run it.

A procedure proposes the batches of `evaluations`. They are cut into tasks, and `oracle.Caller` runs
each task, with the `arguments` in the user's form and the randomness from `streams`.

With `n_jobs` or `timeout`, `workers` runs the tasks elsewhere. The oracle travels as a `payload`,
to a local `process` or a cluster. Three files see to it that the answer is a serial run's:
`modules` copies the user's module variables, `shared_noise` notices copied generators, and `replay`
finds any other difference by evaluating a point again.
"""
