"""The former home of `Setting`, until `estimator` imports it from `directions`."""

from skbv.adaptive.directions import Setting

__all__ = ["Setting"]
