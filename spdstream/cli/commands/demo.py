"""`spdstream demo`: a simulated business whose records flow through the real service."""

import logging
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.live import Live
from rich.text import Text

from spdstream.cli import settings, wiring
from spdstream.cli.commands.run import Running, assembled
from spdstream.cli.printing import print_json
from spdstream.cli.stories.customers import Customers
from spdstream.cli.stories.shops import Shops
from spdstream.web.server import Listener

_BAR = 40
_MOST_LAG = 20_000

Story = Customers | Shops


def _line(figures: dict[str, Any]) -> str:
    return (
        "{seconds:5.1f} s  hand rule {hand_rule:.1f}  learned {learned:.1f}  optimum {optimum:.1f}  "
        "gap closed {gap_closed:z.1%}  (version {policy_version}, {transitions:,} transitions)"
    ).format(**figures)


def _panel(figures: dict[str, Any], news: list[str]) -> Text:
    text = Text(no_wrap=True, overflow="ellipsis")  # a display that outgrows the terminal would scroll
    for name, key, style in (
        ("Hand rule", "hand_rule", "yellow"),
        ("Learned", "learned", "green"),
        ("Optimum", "optimum", "blue"),
    ):
        if figures[key] is None:
            text.append(f"  {name:<10} learning; the first run compiles its steps\n", "dim")
        else:
            text.append(f"  {name:<10} {figures[key]:6.1f}  ")
            text.append("█" * max(round(_BAR * figures[key] / figures["optimum"]), 0) + "\n", style)
    if figures["learned"] is not None:
        text.append("\n  {gap_closed:z.1%} of the gap closed".format(**figures), "bold")
        text.append(" by version {policy_version}, from {transitions:,} transitions.".format(**figures))
    text.append("".join(f"\n  {line}" for line in news))
    return text.append("\n  Ctrl-C stops.", "dim")


def _is_news(figures: dict[str, Any], said: dict[str, Any] | None) -> bool:
    """Where the display cannot update in place, only a clear step forward is worth more lines."""
    return said is None or figures["gap_closed"] > said["gap_closed"] + 0.05 or figures["rollout"] != said["rollout"]


def _simulate(
    story: Story,
    running: Running,
    send: Callable[[Sequence[bytes]], object],
    seconds: float | None,
    quiet: bool,
    stop: threading.Event,
) -> dict[str, Any]:
    console, service, url, began = Console(quiet=quiet), running.service, running.url, time.monotonic()
    links = f"  Dashboard  {url}/\n  Policy     {url}/v1/policy\n  Metrics    {url}/metrics\n"
    print(story.INTRODUCTION, links, sep="\n\n", file=sys.stderr if quiet else sys.stdout, flush=True)
    figures: dict[str, Any] = {
        "policy_version": 0,
        "transitions": 0,
        "hand_rule": story.hand_rule,
        "optimum": story.optimum,
    }
    figures |= {"learned": None, "gap_closed": None}
    said, news = None, list[str]()
    with Live(console=console, auto_refresh=False) if console.is_terminal else ExitStack() as live:
        while not stop.wait(story.SECONDS_PER_STEP) and (seconds is None or time.monotonic() < began + seconds):
            decider, status = service.decider, service.status()
            # A slow machine gets a slower business.
            ledger = status["ledger"]
            if status["lag"] < _MOST_LAG and (ledger["current"] or ledger["work"] or not ledger["decisions"]):
                send(story.step(decider))
            policy = decider.policy
            changed = policy is not None and policy.transitions > 0 and policy.version != figures["policy_version"]
            if policy and changed:
                learned = story.value(policy)
                figures |= {
                    "learned": learned,
                    "gap_closed": (learned - story.hand_rule) / (story.optimum - story.hand_rule),
                }
                figures |= {"policy_version": policy.version, "transitions": policy.transitions}
            figures |= {
                "seconds": time.monotonic() - began,
                "experiment": status["experiment"],
                "rollout": status["rollout"],
            }
            news = story.news(status, policy)
            if isinstance(live, Live):
                live.update(_panel(figures, news), refresh=True)
            elif changed and not quiet and _is_news(figures, said):
                print(_line(figures), *(f"         {line}" for line in news[:2]), sep="\n", flush=True)
                said = dict(figures)
    if said:
        print(_line(figures), *(f"         {line}" for line in news), sep="\n")
    return figures


def _port(given: settings.Demo) -> int:
    if "port" not in given.model_fields_set:
        try:
            Listener(given.host, given.port).close()
        except OSError:
            return 0
    return given.port


def run_demo(given: settings.Demo, system: str, seconds: float | None, as_json: bool, stop: threading.Event) -> None:
    for name in ("spdstream", "spdstream_connectors"):
        logging.getLogger(name).setLevel(logging.ERROR)
    with ExitStack() as stack:
        story = Shops() if system == "shop" else Customers()
        own = story.settings()
        own |= {
            "publish_every": 1,
            "port": _port(given),
            "state_dir": Path(stack.enter_context(tempfile.TemporaryDirectory())),
        }
        writer = None
        if given.kafka:
            from spdstream_connectors.kafka.writer import TopicWriter

            own["topic"] = [f"spdstream-demo-{uuid.uuid4().hex[:8]}"]
            writer = stack.enter_context(closing(TopicWriter(wiring.cluster(given), own["topic"][0])))
        running = stack.enter_context(assembled(settings.Run(**dict(given) | own), stop))
        business = stack.enter_context(ThreadPoolExecutor(1)).submit(
            _simulate, story, running, (writer or running.inbox).append, seconds, as_json, stop
        )
        business.add_done_callback(lambda _: stop.set())
        stack.callback(stop.set)
        running.service.run(stop)
        figures = business.result()
    if as_json:
        print_json(figures)
