import subprocess
import sys

# In a process of its own, as other tests leave work running that holds the limit.
PROGRAM = """
import threading, numpy, threadpoolctl
from spdstream.runtime.background import Job, one_core

def threads(report=None):
    return max(pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas")

with threadpoolctl.threadpool_limits(2, "blas") as outer:
    outer.restore_original_limits = lambda: None
with one_core():
    print(threads())
print(Job(threads).result(), threads())

began, release = threading.Event(), threading.Event()
with one_core():
    job = Job(lambda report: (began.set(), release.wait(), threads())[-1])
    began.wait()
release.set()
print(job.result(), threads())

import scipy.linalg  # brings a library of its own
threadpoolctl.threadpool_limits(2, "blas")
with one_core():
    print(threads())
"""


def test_every_piece_of_work_gets_one_core_and_the_last_lifts_the_limit():
    printed = subprocess.check_output([sys.executable, "-c", PROGRAM], text=True)
    assert printed.split() == ["1", "1", "2", "1", "2", "1"]
