"""The settings of the caller's thread and process that an oracle can feel."""

from __future__ import annotations

import decimal
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sklearn

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)


@dataclass(frozen=True)
class ThreadSettings:
    """Those of the thread that makes this. They can be lent to any worker, and taken back."""

    errors: Any = field(default_factory=lambda: np.geterr() | {"call": np.geterrcall()})
    decimals: decimal.Context = field(default_factory=lambda: decimal.getcontext().copy())
    scikit_learn: dict[str, Any] = field(default_factory=sklearn.get_config)

    @contextmanager
    def applied(self) -> Iterator[None]:
        with (
            np.errstate(**self.errors),
            decimal.localcontext(self.decimals),
            sklearn.config_context(**self.scikit_learn),
        ):
            yield


def environment(n_threads: int | None) -> dict[str, str]:
    """With a limit on the threads of the oracle's libraries, unless the user has set one."""
    return dict.fromkeys(THREAD_VARIABLES if n_threads else (), str(n_threads)) | dict(os.environ)


def _warning_filters() -> list[tuple[Any, ...]]:
    """With each category by name, so that a worker imports nothing for the sake of a filter."""
    return [
        (action, message, (category.__module__, category.__name__), module, line)
        for action, message, category, module, line in warnings.filters
        if isinstance(category, type)
    ]


@dataclass(frozen=True)
class ProcessSettings:
    """Those of the process that makes this. Those that compare may shape a module's import."""

    environment: dict[str, str]
    folder: str = field(default_factory=os.getcwd)
    path: list[str] = field(default_factory=lambda: list(sys.path))
    arguments: list[str] = field(default_factory=lambda: list(sys.argv))
    recursion_limit: int = field(default_factory=sys.getrecursionlimit, compare=False)
    filters: list[tuple[Any, ...]] = field(default_factory=_warning_filters, compare=False)

    def adopt(self) -> None:
        os.chdir(self.folder)
        sys.path[:], sys.argv[:] = self.path, self.arguments
        sys.setrecursionlimit(self.recursion_limit)
        for name in os.environ.keys() - self.environment.keys():
            del os.environ[name]
        os.environ.update(self.environment)

    def adopt_filters(self) -> None:
        """An ``"error"`` filter turns a warning into a failure."""
        warnings.resetwarnings()
        for action, message, (home, name), module, line in self.filters:
            with suppress(KeyError, AttributeError):
                category = getattr(sys.modules[home], name)
                texts = [getattr(text, "pattern", text) or "" for text in (message, module)]
                warnings.filterwarnings(action, texts[0], category, texts[1], line, append=True)
