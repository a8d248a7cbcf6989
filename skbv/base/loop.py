from skbv.base.loops.loop import Loop, can_search, is_tracked  # noqa: F401
