import os
import re
import signal
import subprocess
import sys
import tomllib
from contextlib import suppress
from pathlib import Path

import pytest

from deploy.kafka.broker import free_port
from spdstream import Policy
from spdstream.cli import main, settings
from testbed.harness import environment
from tools import reference

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(text):
    """The language, file name and content of each fenced block."""
    return re.findall(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', text, re.MULTILINE | re.DOTALL)


def first_block(page, language):
    return next(content for kind, _, content in blocks((ROOT / page).read_text()) if kind == language)


@pytest.mark.parametrize(
    "page", ["../README", "python", "classic", "tutorial", "rollout", "nightly", "kafka", "features", "memory"]
)
def test_the_examples_print_what_the_page_says(page, tmp_path, request):
    """`make` only checks that its target exists, as the tests already have their environment and their broker."""
    script, expected, port = (
        ["set -e", f'make() {{ command make -n -C "{ROOT}" "$@" > /dev/null; }}'],
        [],
        str(free_port()),
    )
    (tmp_path / ".venv/bin").mkdir(parents=True), (tmp_path / ".venv/bin/activate").touch()
    for language, name, content in blocks((ROOT / f"docs/{page}.md").read_text()):
        if language == "text":
            expected += content.splitlines()
            continue
        content = re.sub(r"(?<=[: ])8000\b", port, content)
        if ":9092" in content:
            content = content.replace("127.0.0.1:9092", request.getfixturevalue("broker").address)
        if name:
            (tmp_path / name).write_text(content)
        elif language == "python":
            script.append(f"python - <<'END'\n{content}END")
        elif language == "sh":
            script.append(content)
    variables = environment(
        PATH=f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        SPDSTREAM_PORT=port,
        SPDSTREAM_URL=f"http://127.0.0.1:{port}",
    )
    with (tmp_path / "printed").open("w") as printed:
        process = subprocess.Popen(
            ["bash", "-c", "\n".join(script)], cwd=tmp_path, env=variables, stdout=printed, start_new_session=True
        )
    try:
        assert process.wait(300) == 0
    finally:
        with suppress(ProcessLookupError):  # a server that a failed step left behind
            os.killpg(process.pid, signal.SIGKILL)
    lines = iter((tmp_path / "printed").read_text().splitlines())
    missing = [
        line for line in expected if not any(re.fullmatch(re.escape(line).replace("…", ".*"), one) for one in lines)
    ]
    assert expected and missing == [], (tmp_path / "printed").read_text()


def test_the_reference_is_current_and_the_site_builds(tmp_path):
    for name, text in reference.pages().items():
        assert (reference.FOLDER / f"{name}.md").read_text() == text, "run `make docs`"
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "--quiet", "-d", tmp_path], cwd=ROOT, check=True)
    assert "max_horizon_pairs" in (tmp_path / "search/search_index.json").read_text()


def test_the_sample_snapshot_and_settings_are_valid():
    assert Policy.from_json(first_block("docs/formats.md", "json")).best("low") == "order"
    assert settings.Run(**tomllib.loads(first_block("docs/service.md", "toml"))).budgets[0].limit == 0.1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_flags_exist(page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", name).lower().replace(" ", "-") for name in headings]
    options = (option for command in main.cli.commands.values() for option in command.params)
    known = {flag for option in options for flag in (*option.opts, *option.secondary_opts)}
    of_other_tools = {
        "--enable-threads",
        "--help",
        "--build",
        "--from-literal",
        "--retry",
        "--retry-delay",
        "--retry-connrefused",
    }
    known |= set(re.findall(r'add_argument\(\s*"(--[a-z-]+)', (ROOT / "benchmarks/ablations/__main__.py").read_text()))
    assert set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", text)) <= known | of_other_tools
