from functools import partial

import pytest

TASKS = {
    "quality": ("experiment=quality", "data.simulated=8", "data.batch_size=64", "trainer.max_epochs=3"),
    "levenberg": ("experiment=quality_published", "data.simulated=8", "model.network.hidden=2", "trainer.max_epochs=3"),
    "forecast": ("experiment=forecast", "data.simulated=8", "model.iterations=2"),
    "alarms": ("experiment=alarms", "data.simulated=10", "trainer.max_epochs=3"),
    "rules": ("experiment=alarms_published", "data.simulated=10", "data.validation_share=0.2"),
}


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    """For each task, the settings of a short run. All tests share their features."""
    shared = f"data.cache={tmp_path_factory.mktemp('cache')}", "data.test_share=0.2", "~callbacks.figures"
    return {task: (*settings, *shared) for task, settings in TASKS.items()}


@pytest.fixture
def fit_task(fit, small):
    return lambda task, name, *overrides, **options: fit(name, *small[task], *overrides, **options)


@pytest.fixture
def fit_quality(fit_task):
    return partial(fit_task, "quality")
