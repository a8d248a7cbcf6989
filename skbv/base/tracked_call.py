from skbv.base.loops.call import LEAST_CALL, Call, TrackedRuns  # noqa: F401
