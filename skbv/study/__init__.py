"""Running an estimate or a minimization round by round, without losing an evaluation.

A method of estimation or of minimization is written as a *procedure*, which proposes a round of
points, takes in their values, and in the end infers a result. This package gets those values,
either by calling the oracle (the user's simulator), or from a user who runs the points elsewhere
and reports them to a `Study`. It also stores the values, so that interrupted work can be resumed.

==============  ==================================================================================
`protocol`      The methods that a procedure must have.
`plan`          The description of one call: its points, budget, seed and procedures.
`jobs`          Takes the procedure for one point of interest (a row of x) from round to round.
`blocks`        Does the same for many rows of x at once.
`embedding`     Adds the inputs that stay fixed to the points that a procedure proposes.
`run`           The main loop, when skbv calls the oracle.
`evaluator`     Cuts a round into calls of the oracle, and collects their values.
`company`       Checks that the points of a vectorized call do not affect each other's values.
`failures`      Words the error for a call of the oracle that failed.
`progress`      The progress bar.
`checkpoint`    Saves the main loop's values in a file, and resumes from that file.
`outages`       Decides which stored failures are tried again on resuming.
`study`         `Study`, through which the user asks for points and tells their values.
`tables/`       Reads a user's table from a file, a frame or a dict.
`telling/`      Matches that table's rows to a study's evaluations, and checks them.
`log`           The interface through which stored evaluations are read.
`study_log`     Stores a study's evaluations in memory.
`store/`        Stores evaluations on disk.
==============  ==================================================================================
"""
