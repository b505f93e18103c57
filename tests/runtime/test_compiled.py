import subprocess
import sys

KERNEL = """
from {home} import Pair
from spdstream.runtime.compiled import kernel

@kernel
def total(pair):
    return pair.a + pair.b

print(total(Pair(1, 2)), sum(total.stats.cache_hits.values()))
"""


def test_a_cache_that_names_a_moved_class_is_replaced(tmp_path):
    def run(home):
        (tmp_path / f"{home}.py").write_text("from collections import namedtuple\nPair = namedtuple('Pair', 'a b')")
        if home not in (script.read_text() if script.exists() else ""):
            script.write_text(KERNEL.format(home=home))
        return subprocess.check_output([sys.executable, script], text=True).split()

    script = tmp_path / "script.py"
    assert run("first_home") == ["3", "0"]
    (tmp_path / "first_home.py").unlink()
    assert [run("second_home"), run("second_home")] == [["3", "0"], ["3", "1"]]
