"""A standalone Spark cluster on loopback: a master, two workers, and a Spark Connect server."""

import os
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import httpx
import psutil

from deploy.kafka.broker import free_port
from testbed.harness import wait_for

HOST = "127.0.0.1"
_SETTINGS = {
    "spark.driver.host": HOST,
    "spark.connect.grpc.binding.address": HOST,
    "spark.executor.memory": "1500m",
    "spark.sql.shuffle.partitions": 4,
    "spark.ui.showConsoleProgress": "false",
}


class SparkCluster:
    """Unless it is `optimized`, Java's second compiler stays off: it would take most of a small query's time."""

    def __init__(self, folder, optimized=False):
        self._java_options = "-XX:+UseSerialGC" + " -XX:TieredStopAtLevel=1" * (not optimized)
        self._home = next((Path(__file__).parents[1] / ".cache/spark").glob("lib/*/site-packages/pyspark"))
        self._folder, self._processes = folder, {}
        self._ports = {name: free_port() for name in ("master", "master page", "server", "server page")}
        self._master, self.url = f"spark://{HOST}:{self._ports['master']}", f"sc://{HOST}:{self._ports['server']}"

    def __enter__(self):
        self._folder.mkdir(parents=True, exist_ok=True)
        address = ("--host", HOST, "--port", self._ports["master"], "--webui-port", self._ports["master page"])
        try:
            self._start("master", "spark-class", "org.apache.spark.deploy.master.Master", *address)
            self._wait_for("master", "I have been elected leader")
            self.mend()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for name in list(self._processes):
            self.kill(name)

    def _start_worker(self, number):
        own = ("--host", HOST, "--webui-port", free_port(), "--work-dir", self._folder / f"work-{number}")
        size = ("--cores", 1, "--memory", "2g")
        self._start(
            f"worker {number}", "spark-class", "org.apache.spark.deploy.worker.Worker", *own, *size, self._master
        )

    def _start_server(self):
        ports = {"spark.connect.grpc.binding.port": self._ports["server"], "spark.ui.port": self._ports["server page"]}
        settings = [word for name, value in (_SETTINGS | ports).items() for word in ("--conf", f"{name}={value}")]
        program = ("--class", "org.apache.spark.sql.connect.service.SparkConnectServer", "spark-internal")
        self._start("server", "spark-submit", "--master", self._master, "--driver-memory", "1500m", *settings, *program)
        self._wait_for("server", "Spark Connect server started")
        wait_for(lambda: len(self.executors()) == sum(name.startswith("worker") for name in self._processes), 180)

    def freeze(self, name):
        """Tasks that it is given from now on never end."""
        os.killpg(self._processes[name].pid, signal.SIGSTOP)

    def mend(self):
        for number in (0, 1):
            if f"worker {number}" not in self._processes:
                self._start_worker(number)
        if "server" not in self._processes:
            self._start_server()

    def kill(self, name):
        """A worker's executors go with it."""
        process = self._processes.pop(name)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()

    def executors(self):
        """As the server's own monitoring describes those that are alive."""
        address = f"http://{HOST}:{self._ports['server page']}/api/v1/applications"
        application = httpx.get(address, timeout=60).json()[0]["id"]
        return [
            one for one in httpx.get(f"{address}/{application}/executors", timeout=60).json() if one["id"] != "driver"
        ]

    def processor_seconds(self):
        """Of all its processes so far."""
        own = [psutil.Process(process.pid) for process in self._processes.values()]
        return sum(sum(one.cpu_times()[:2]) for top in own for one in (top, *top.children(recursive=True)))

    def log(self, name):
        return (self._folder / f"{name}.log").read_text(errors="replace")

    def _start(self, name, script, *arguments):
        variables = {"SPARK_HOME": self._home, "SPARK_LOCAL_IP": HOST, "SPARK_LOCAL_DIRS": self._folder}
        variables |= {"SPARK_SCALA_VERSION": "2.13", "SPARK_MASTER_OPTS": "-Dspark.master.rest.enabled=false"}
        variables["JAVA_TOOL_OPTIONS"] = self._java_options
        with (self._folder / f"{name}.log").open("w") as log:
            self._processes[name] = subprocess.Popen(
                [self._home / "bin" / script, *map(str, arguments)],
                stdout=log,
                stderr=log,
                cwd=self._folder,
                env=os.environ | {name: str(value) for name, value in variables.items()},
                start_new_session=True,
            )

    def _wait_for(self, name, text):
        wait_for(
            lambda: text in self.log(name) or self._processes[name].poll() is not None, 180, lambda: self.log(name)
        )
        assert text in self.log(name), self.log(name)
