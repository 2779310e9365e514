import os
import threading

import joblib
import pandas as pd
import pytest
from cases import FORMULA
from sklearn.tree import DecisionTreeRegressor

import mvconformal as mvc
from mvconformal.core.parallel import Workers


def test_a_configured_single_job_keeps_the_work_in_the_calling_thread():
    with joblib.parallel_config(n_jobs=1):
        tasks = [lambda: (os.getpid(), threading.get_ident())] * 4
        assert set(Workers().run(tasks, "")) == {tasks[0]()}


@pytest.mark.parametrize(("configured", "asked"), [(3, None), (1, 3)])
def test_n_jobs_is_the_fits_own_or_else_the_configured_one(configured, asked):
    barrier = threading.Barrier(3, timeout=30)
    with joblib.parallel_config(n_jobs=configured):
        assert sorted(Workers(n_jobs=asked).run([barrier.wait] * 3, "")) == [0, 1, 2]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_the_multiprocessing_backend_gives_the_serial_result(train, test):
    model = mvc.mvreg(FORMULA, train, mean=DecisionTreeRegressor(max_depth=3))
    with joblib.parallel_config("multiprocessing", n_jobs=2):
        assert os.getpid() not in Workers().run([lambda: os.getpid()] * 2, "")
        found = model.fit().get_intervals(test)
    pd.testing.assert_frame_equal(found, model.fit(n_jobs=1).get_intervals(test))
