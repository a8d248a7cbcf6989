"""Calling the oracle, which is the user's function: its arguments, random streams and workers.

An estimation method proposes points, in the batches that `evaluations` defines. The batches are cut
into *tasks* of one or more calls, and `oracle.Caller` runs each task. `arguments` gives the points
the user's labels and dtypes, and `streams` supplies the random numbers.

With `n_jobs` or `timeout`, `workers` runs the tasks in threads, in local processes (`process`) or
on a cluster. `payload` pickles the oracle for the journey. Three modules guard against a parallel
answer that differs from the serial one: `modules` copies the user's module variables to the
workers, `shared_noise` notices copied random generators, and `replay` looks for any other
difference by evaluating a point again.
"""
