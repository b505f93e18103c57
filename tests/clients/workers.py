"""A program whose workers end in the way that its arguments name: URL, the start method, and a function here."""

import atexit
import multiprocessing
import os
import signal
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor

from spdstream import PolicyClient

client = PolicyClient(sys.argv[1], wait=False)
context = multiprocessing.get_context(sys.argv[2])


def job(number):
    for place in range(50):
        client.decide("low", f"{number}-{place}", "wait")


def run(target, *arguments):
    process = context.Process(target=target, args=arguments)
    process.start()
    process.join()
    return process.exitcode


def executor():
    with ProcessPoolExecutor(2, context) as pool:
        list(pool.map(job, range(4)))


def pool():
    with context.Pool(2) as workers:  # leaving the block terminates them
        workers.map(job, range(4))


def job_that_outlives_its_target(number):
    job(number)
    threading.Thread(target=lambda: (threading.main_thread().join(), job(number + 1))).start()


def late_records():
    job(0)  # these wait in the parent at the fork
    run(job_that_outlives_its_target, 1)
    atexit.register(job, 3)


def job_that_is_signalled(number, how):
    job(number)
    os.kill(os.getpid(), how)
    time.sleep(60)


def job_with_its_own_handler(number):
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(7))
    job_that_is_signalled(number, signal.SIGTERM)


def job_whose_child_is_terminated(number):
    job(number)
    assert run(job_that_is_signalled, number + 1, signal.SIGTERM) == -signal.SIGTERM
    time.sleep(0.5)


def signals():
    assert run(job_that_is_signalled, 0, signal.SIGTERM) == -signal.SIGTERM
    assert run(job_with_its_own_handler, 1) == 7
    assert run(job_whose_child_is_terminated, 2) == 0
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def job_that_is_killed(number):
    job(number)
    assert client.flush()
    with client._recorder._sending:  # so that no batch is under way at the end
        job_that_is_signalled(number + 1, signal.SIGKILL)


def killed():
    assert run(job_that_is_killed, 0) == -signal.SIGKILL
    if not (child := os.fork()):  # as a job queue's workers end
        with client._recorder._sending:
            job(2)
            os._exit(0)
    os.waitpid(child, 0)


if __name__ == "__main__":
    globals()[sys.argv[3]]()
