import os
import re
from pathlib import Path

import pytest

# `make test` leaves these to `make test-all`. They take a quarter of the time.
SLOW = re.compile(
    "|".join(
        [
            r"test_every_method_on_workers\[threaded_client-(?!frame|bregman)",
            r"test_other_operators_on_workers\[threaded_client",
            r"test_a_notebook_runs_.*\[[2-6]-",
            "test_a_job_outlasts_a_host_that_is_cut_off",
            "test_no_job_is_lost_duplicated_or_wrong_under_kills_of_every_kind",
            "test_killed_at_any_moment_it_resumes_and_leaves_no_worker",
            "test_a_full_disk_is_a_clear_error_and_the_run_then_resumes",
            "test_the_image_does_not_depend_on_chunks_or_workers",
            "test_the_scheduler_holds_as_few_tasks_however_long_the_solve",
            "test_vectors_larger_than_memory_are_transposed",
            "test_small_jobs_pass_a_large_one",
            "test_all_wait_for_a_worker_of_a_tls_scheduler",
            "test_workers_with_several_threads_behind_tls",
            r"test_frames_together_beat_frames_alone\[shape3",
        ]
    )
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if SLOW.match(item.name):
            item.add_marker("slow")


@pytest.fixture(scope="session")
def sample_data():
    """The folder of public sample scans, which are not part of the project."""
    folder = os.environ.get("L0DIST_SAMPLE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("L0DIST_SAMPLE_DATA does not name the folder of sample scans")
    return Path(folder)


@pytest.fixture(scope="session")
def client():
    """Two real worker processes on loopback, shared by the tests that harm neither."""
    from distributed import Client

    from tests.coupled.support import local_cluster

    with (
        local_cluster(n_workers=2, threads_per_worker=1) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected
