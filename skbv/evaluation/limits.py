"""The largest jobs, which fit in 4 GB. Past them an error comes at once, not when memory ends."""

from skbv.evaluation.evaluations import ROUND_FLOATS, runs_per_round

MOST_INPUTS = 20_000
MOST_HESSIAN_INPUTS = 200  # a run has 2p² points of p floats
MOST_ROWS_BY_INPUTS = 10_000_000  # in blocks, a result takes 0.1 to 0.3 kB for each derivative
MOST_ROWS_ALONE = 200_000  # outside them, a row's result takes about 10 kB
MOST_ROWS_BY_INPUTS_ALONE = 1_000_000  # and 1.5 kB more for each input
MOST_RUN_FLOATS = 50_000_000  # central differences in 5,000 inputs
MOST_ENTRIES_AT_A_POINT = 400_000  # outputs by inputs; fitting takes 4 kB for each
MOST_ENTRIES = 4_000_000  # over all rows outside blocks; a result keeps 0.5 kB for each
MOST_HELD_FLOATS = 2**28  # 2 GB: the values of one round, or twice the points that are out
_IN_PARTS = "Pass the rows in parts; each row's result is the same either way."


def check_points(n_rows: int, n_inputs: int, *, is_hessian: bool) -> None:
    fewer = "Pass only the inputs whose effect you need, and keep the rest inside the oracle."
    _check(n_inputs, MOST_INPUTS, "inputs", fewer)
    _check(n_inputs * is_hessian, MOST_HESSIAN_INPUTS, "inputs of a Hessian", fewer)
    _check(n_rows * n_inputs, MOST_ROWS_BY_INPUTS, "rows times inputs", _IN_PARTS)


def check_rows_alone(n_rows: int, n_inputs: int) -> None:
    """Those that each have a procedure of their own."""
    remedy = f"{_IN_PARTS} Along the axes, pilot_rows or a numeric d allows more."
    _check(n_rows, MOST_ROWS_ALONE, "rows", remedy)
    _check(n_rows * n_inputs, MOST_ROWS_BY_INPUTS_ALONE, "rows times inputs", remedy)


def check_run(run_size: int, n_inputs: int) -> None:
    remedy = "Use strategy='spsa', whose runs take 2 evaluations."
    _check(run_size * n_inputs, MOST_RUN_FLOATS, "numbers in the points of one run", remedy)


def check_rounds(budget: int, n_inputs: int, max_rounds: int) -> None:
    remedy = "Raise max_rounds, or lower the budget."
    n_floats = budget * (n_inputs + 1) // max_rounds
    _check(n_floats, MOST_HELD_FLOATS // 2, "numbers in one round", remedy)


def check_growing_rounds(budget: int, n_inputs: int) -> None:
    """Under `max_rounds`, the last may take most of the budget, and is held several times over."""
    remedy = "Set max_rounds=None, lower the budget, or use TwoDecayWeightedFD."
    what = "numbers in the points and values of AdaptiveFD with max_rounds"
    _check(budget * (n_inputs + 1), MOST_HELD_FLOATS // 4, what, remedy)


def check_study(n_rows: int, n_inputs: int, budget: int) -> None:
    """A study has a round out for every row at once."""
    check_rows_alone(n_rows, n_inputs)
    n_floats = n_rows * min(budget * (n_inputs + 1), ROUND_FLOATS)
    remedy = "Make a study for each part of the rows, or lower the budget."
    _check(n_floats, MOST_HELD_FLOATS // 4, "numbers in a study's pending points", remedy)


def check_outputs(n_outputs: int, n_rows: int, n_entries: int, n_inputs: int, budget: int) -> None:
    """Their number is known only from the first call."""
    fewer = f"The oracle returned {n_outputs:,} outputs: return fewer"
    at_a_point = n_outputs * n_entries
    _check(at_a_point, MOST_ENTRIES_AT_A_POINT, "derivatives at one point", f"{fewer}.")
    _check(n_rows * at_a_point, MOST_ENTRIES, "derivatives", f"{fewer}, or pass fewer rows.")
    n_values = n_outputs * min(budget, runs_per_round(1, n_inputs))
    _check(n_values, MOST_HELD_FLOATS, "values in one round", f"{fewer}, or lower the budget.")


def check_all_entries(n_outputs: int, n_rows: int, n_entries: int) -> None:
    remedy = f"The oracle returned {n_outputs:,} outputs: return fewer, or pass fewer rows."
    _check(n_rows * n_outputs * n_entries, MOST_ROWS_BY_INPUTS, "derivatives", remedy)


def _check(count: int, most: int, what: str, remedy: str) -> None:
    if count > most:
        raise ValueError(f"{count:,} {what} are above the limit of {most:,}. {remedy}")
