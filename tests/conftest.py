import warnings

import matplotlib
import pytest
from hypothesis import settings

from skbv.exceptions import BiasModelWarning

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture
def no_bias_warning(request):
    """A `BiasModelWarning` fails the test, unless that is marked `may_warn`."""
    action = "ignore" if request.node.get_closest_marker("may_warn") else "error"
    warnings.simplefilter(action, BiasModelWarning)
