import os
import random
import shutil
import sys
from contextlib import ExitStack, closing, suppress
from tempfile import TemporaryFile

import pytest
from hypothesis import Phase, settings

from deploy.kafka import broker as local_kafka
from testbed.harness import Server, Topic, environment, launch
from tests.forking import Forker

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.register_profile("quick", settings.get_profile("seeded"), max_examples=25)
settings.register_profile("unshrunk", settings.get_profile("seeded"), phases=[Phase.generate])
settings.load_profile("seeded")


SLOW_FIXTURES = {"start", "cli", "java", "prometheus", "chromium"}
QUICK_FILES = (
    "/spdstream/",
    "/tabular/test_spd",
    "/tabular/test_iterate",
    "/promises/test_pickles",
    "/mdp/",
    "/classic/",
)
QUICK_FILES += ("test_decoding", "test_stitching", "test_joining", "test_decider", "test_real_logs", "test_parts")
# The first three compile different loops, and a long file that started last would leave the other workers idle.
FIRST = (
    "tests/deploy/",
    "tests/connectors/test_kafka_batches",
    "tests/learners/tabular/",
    "tests/service/",
    "tests/web/",
)


def is_quick(path, config):
    return any(part in f"/{path.relative_to(config.rootpath).as_posix()}" for part in QUICK_FILES)


def pytest_ignore_collect(collection_path, config):
    """Importing the other tests would take a good part of the quick run."""
    unwanted = config.option.markexpr == "quick" and collection_path.match("test_*.py")
    return (unwanted and not is_quick(collection_path, config)) or None


def pytest_itemcollected(item):
    if is_quick(item.path, item.config) and SLOW_FIXTURES.isdisjoint(getattr(item, "fixturenames", ())):
        item.add_marker("quick")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: [not item.nodeid.startswith(prefix) for prefix in FIRST])


@pytest.fixture(autouse=True)
def seeded_decisions():
    """`decide` draws from Python's own generator."""
    random.seed(0)


def require(present, remedy):
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(remedy)


@pytest.fixture(scope="session")
def java():
    require(local_kafka.can_run(), local_kafka.NEEDS)


@pytest.fixture(scope="session")
def prometheus():
    require(shutil.which("prometheus") and shutil.which("promtool"), "this needs Prometheus: apt install prometheus")


@pytest.fixture(scope="session")
def chromium():
    found = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    require(found, "this needs a browser: apt install chromium")
    return found


@pytest.fixture(scope="session")
def broker(java, tmp_path_factory):
    with local_kafka.Broker(tmp_path_factory.mktemp("kafka")) as running:
        yield running


@pytest.fixture
def topic(broker):
    return Topic(broker)


@pytest.fixture(scope="session")
def launcher():
    if sys.platform == "linux":
        with closing(Forker()) as forker:
            yield forker.launch
    else:  # system libraries elsewhere do not survive a fork
        yield launch


@pytest.fixture
def start(tmp_path, launcher):
    """Starts servers in the test's folder, and kills them afterwards. A `fresh` one gets a new interpreter."""
    with ExitStack() as stack:

        def started(*arguments, fresh=False, **options):
            quick = ("--publish-every", 0.3) if arguments[0] == "run" and "--publish-every" not in arguments else ()
            options |= {"cwd": tmp_path, "wait": False, "launch": launch if fresh else launcher}
            server = stack.enter_context(Server(*arguments, *quick, **options))
            server.wait_until_listening()
            return server

        yield started


@pytest.fixture
def cli(tmp_path, launcher):
    """Runs a command in the test's folder. Returns its output, or with `fails` its one line of error."""

    def run(*arguments, stdin="", env=None, fails=False):
        reading, writing = os.pipe()
        with TemporaryFile("w+") as printed, TemporaryFile("w+") as errors:
            with open(reading) as given:
                streams = {"stdin": given, "stdout": printed, "stderr": errors}
                process = launcher(arguments, env=environment(**env or {}), cwd=tmp_path, **streams)
            try:
                with suppress(BrokenPipeError), open(writing, "w") as pipe:
                    pipe.write(stdin)
                code = process.wait()
            finally:
                process.kill()
            printed.seek(0), errors.seek(0)
            output, run.stderr = printed.read(), errors.read()
        assert bool(code) == fails, run.stderr
        assert "Traceback" not in run.stderr
        if fails:
            assert len(run.stderr.splitlines()) == 1, run.stderr
        return run.stderr if fails else output

    return run
