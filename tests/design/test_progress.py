"""The progress bar of a search, and Ctrl-C."""

import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from qjax import design


def test_one_problem_shows_its_trials_and_a_table_its_problems(capsys):
    design.smallest("erlang_b", "servers", 0.01, {"load": 10}, progress=True)
    assert "trials" in capsys.readouterr().err
    design.trade_off(design.smallest, "erlang_b", [0.1, 0.01], "erlang_b", "servers", fixed={"load": 10}, progress=True)
    assert "problems" in capsys.readouterr().err


def test_ctrl_c_leaves_the_best_answer_so_far():
    def share(servers):
        if 32 < int(servers) < 64:
            raise KeyboardInterrupt
        return 1 / servers

    with pytest.raises(KeyboardInterrupt) as caught:
        design.smallest(share, "servers", 1 / 40)
    assert caught.value.best == {"servers": 64}
    assert caught.value.__notes__ == ["Best answer so far: servers = 64."]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
@pytest.mark.parametrize("delay", [0, 3])
def test_ctrl_c_stops_the_command_on_a_large_file(tmp_path, delay):
    """The warning about the first row shows that the search is starting. The rest would take many minutes."""
    scenario = 'model = "multirate.link"\nfixed = { demands = [1, 8], reservation = [7, 0] }\n'
    (tmp_path / "a.toml").write_text(
        scenario + 'design = { task = "smallest", name = "capacity", limits.blocking = 0.01 }'
    )
    loads = np.vstack([[1e9, 1], np.random.default_rng(0).uniform(500, 900, (20_000, 2))])
    np.savetxt(tmp_path / "a.csv", loads, "%.2f", ",", header="loads.0,loads.1", comments="")
    files = [str(tmp_path / name) for name in ("a.toml", "a.csv", "out.csv")]
    # A test run in the background ignores SIGINT, and its children inherit that.
    start = "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
    start += "runpy.run_module('qjax', run_name='__main__')"
    command = [sys.executable, "-c", start, "design", files[0], "--points", files[1], "-o", files[2], "--no-cache"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert any("offers 1e+09 erlangs" in line for line in process.stderr)
            time.sleep(delay)
            process.send_signal(signal.SIGINT)
            assert process.wait(20) == 130
            assert "interrupted" in process.stderr.read()
        finally:
            process.kill()
    assert not (tmp_path / "out.csv").exists()
