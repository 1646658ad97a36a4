import pytest
from hypothesis import HealthCheck, settings

from stream_detector.core.problems import PROBLEMS

pytest.register_assert_rewrite("tests.support")
pytest_plugins = ["tests.support.kafka", "tests.support.receivers", "tests.support.worker"]

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _no_problems_of_earlier_tests():
    PROBLEMS.reset()
