from skbv.base.loops.tracker import HORIZON  # noqa: F401
