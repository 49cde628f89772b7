"""Whole runs: their outputs, resuming, and every way that one can be cut short."""

import errno
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

from nsgp_jax.cli import main
from nsgp_jax.errors import FitError, InputError
from nsgp_jax.studies import load_study


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def edit_record(toy, **changes):
    path = toy.out / "study.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def test_replicates_are_in_order_and_keep_their_failures(finished):
    table = pd.read_csv(finished.out / "replicates.csv")
    assert list(table) == ["n", "replicate", "method", "status", "mspe", "scale_hat"]
    assert list(zip(table.n, table.replicate, table.method, strict=True)) == [
        (n, replicate, method)
        for n in (2, 4)
        for replicate in range(10)
        for method in ("slow", "fast")
    ]
    # Text that a spreadsheet would run is quoted, and negative numbers are not.
    assert table.status.value_counts().to_dict() == {"ok": 36, "stalled": 2, "'=nan": 2}
    assert (table.scale_hat.dropna() < 0).all()
    pd.testing.assert_frame_equal(load_study(finished.out).replicates, table)


def test_summary_counts_failures_beside_the_published_figures(finished):
    table = pd.read_csv(finished.out / "summary.csv")
    pd.testing.assert_frame_equal(finished.study.summary, table)
    line = table[table.n == 4].set_index("statistic")
    assert line.value[["median", "replicates", "failed", "nonfinite"]].tolist() == [4, 10, 2, 1]
    assert line.published["median"] == 3.25


def test_record_and_report(finished):
    record = json.loads((finished.out / "study.json").read_text())
    (run,) = record["runs"]
    assert record == finished.study.record
    assert (record["format_version"], record["seed"], record["complete"]) == (1, 0, True)
    assert (run["batch"], run["device"]) == ("map", "cpu")
    assert run["workers"][0]["peak_memory_mb"] > 0
    assert "jax" in run["versions"]
    report = (finished.out / "report.html").read_text()
    assert "<h1>Toy &lt;study&gt;</h1>" in report
    assert report.count("src=") == report.count('src="data:image/png') == 1


def test_two_workers_give_the_same_bytes_with_one_thread_each(toy, finished, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "8")
    toy.run(jobs=2)
    assert toy.csv() == finished.csv()
    assert len({call[0] for call in toy.calls()}) == 2
    assert {call[1] for call in toy.calls()} == {"1"}


def test_vmap_uses_one_worker_and_whole_cells(toy, finished):
    toy.run(jobs=2, batch="vmap")
    first, second = toy.calls()
    assert first == second
    assert first[2:] == ["vmap", *map(str, range(10))]
    assert toy.csv() == finished.csv()


def test_more_replicates_add_only_the_new_and_fewer_compute_nothing(again, finished):
    assert len(again.run(replicates=12).replicates) == 48
    assert len(again.run(replicates=5).replicates) == 20
    again.edit("Toy <study>", "Another title")
    again.edit("chunk = 3", "chunk = 4")
    again.run()
    assert again.computed() == [10, 10, 11, 11]
    assert again.csv() == finished.csv()


def test_damaged_and_misplaced_chunks_are_computed_again(again, finished):
    chunks = sorted((again.out / "chunks").iterdir())
    chunks[1].write_bytes(chunks[1].read_bytes()[:-9])
    chunks[4].write_bytes(chunks[0].read_bytes())
    chunks[-1].unlink()
    again.run()
    assert again.computed() == [0, 1, 2, 3, 4, 5, 9]
    assert again.csv() == finished.csv()


@pytest.mark.parametrize(
    ("old", "new", "part"),
    [
        ("chunk = 3", "seed = 1", "seed"),
        ("scale = 2", "scale = 3", "generator"),
        ("[2, 4]", "[4, 2]", "grid"),
        ("[methods.fast]", "[methods.fast]\nrank = 2", "methods"),
    ],
)
def test_another_studys_folder_is_refused_untouched(again, old, new, part):
    before = snapshot(again.out)
    again.edit(old, new)
    with pytest.raises(InputError, match=f"differs from this study in its {part}"):
        again.run()
    assert snapshot(again.out) == before


def test_a_foreign_folder_or_a_file_is_refused(toy):
    before = snapshot(toy.folder)
    with pytest.raises(InputError, match="not empty"):
        toy.run(out=toy.folder)
    with pytest.raises(InputError, match="is a file"):
        toy.run(out=toy.file)
    with pytest.raises(InputError, match="has no study"):
        load_study(toy.folder)
    assert snapshot(toy.folder) == before


def test_loading_refuses_a_changed_table_and_a_newer_or_damaged_record(again):
    (again.out / "replicates.csv").write_bytes(again.csv()[:-40])
    with pytest.raises(InputError, match="was changed"):
        load_study(again.out)
    edit_record(again, format_version=2)
    for attempt in (again.run, lambda: load_study(again.out)):
        with pytest.raises(InputError, match=r"format 2.*upgrade"):
            attempt()
    edit_record(again, format_version=1, config=None)
    with pytest.raises(InputError, match="damaged"):
        load_study(again.out)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("scale = 2", "typo = 2", r"'typo'.*\(in n=2\)"),
        ("toy_task:task", "toy_task:absent", "cannot load the task"),
        ("toy_task:task", "toy_task:math", "has no `check`"),
    ],
)
def test_a_study_that_its_task_rejects_leaves_no_folder(toy, old, new, message):
    toy.edit(old, new)
    with pytest.raises(InputError, match=message):
        toy.run()
    assert not toy.out.exists()


def test_a_misspelt_metric_is_named(again):
    again.edit('["mspe"]', '["mpse"]')
    with pytest.raises(InputError, match="did you mean 'mspe'"):
        again.run()


def test_a_dead_worker_is_replaced(toy, finished, caplog):
    toy.order("die-once")
    toy.run()
    assert "killed by signal 9" in caplog.text
    assert toy.csv() == finished.csv()


@pytest.mark.parametrize(
    ("order", "message"),
    [
        ("die", "died 3 times.*replicates 6 to 8"),
        ("raise", "ZeroDivisionError: no luck.*error.log"),
        ("drop", "one row for each replicate and method"),
    ],
)
def test_a_broken_task_ends_in_a_message_and_no_table(toy, order, message):
    toy.order(order)
    with pytest.raises(FitError, match=message):
        toy.run()
    assert not (toy.out / "replicates.csv").exists()
    with pytest.raises(InputError, match="not finished"):
        load_study(toy.out)


def test_a_full_disk_keeps_what_was_done(toy, finished, monkeypatch):
    def fsync(_):
        if len(list(toy.out.glob("chunks/*.chunk"))) == 2:
            raise OSError(errno.ENOSPC, "full")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match=r"No space left.*run the same command again"):
            toy.run()
    toy.run()
    assert len(toy.computed()) == 20 + 3
    assert toy.csv() == finished.csv()


def test_a_live_run_locks_its_folder_and_a_killed_one_resumes(toy, finished):
    stall = toy.order("stall")
    command = [sys.executable, "-c", "from nsgp_jax.cli import main; main()", "study", toy.file]
    with subprocess.Popen([*command, "--out", toy.out, "--jobs=1"], stderr=subprocess.PIPE) as run:
        try:
            while not (toy.folder / "stalled").exists():
                assert run.poll() is None
                time.sleep(0.02)
            with pytest.raises(InputError, match="another run"):
                toy.run()
        finally:
            run.send_signal(signal.SIGKILL)
        # The stalled worker shares this pipe, so it reaches its end only if the worker dies too.
        run.communicate(timeout=60)
    stall.unlink()
    leftover = toy.out / "chunks" / ".0000-0000006-0000009.chunk.0123abcd.tmp"
    leftover.touch()
    toy.run(jobs=2)
    assert len(toy.computed()) == 20 + 3
    assert toy.csv() == finished.csv()
    assert not leftover.exists()


def test_the_command_prints_tables_to_stdout_and_the_rest_to_stderr(toy, finished, capfd):
    with pytest.raises(SystemExit) as stop:
        main(["study", str(toy.file), "--out", str(toy.out), "--jobs", "1"])
    out, err = capfd.readouterr()
    assert stop.value.code == 0
    assert out == f"{finished.study}\n"
    assert "3.25" in out
    assert "20 of 20 replicates" in err
    assert "chatter" in err
    assert "\x1b" not in out + err


@pytest.mark.parametrize("option", ["--batch=fast", "--executor=pbs", "--jobs=0", "--seed=-1"])
def test_bad_options_exit_with_2(toy, option, capsys):
    with pytest.raises(SystemExit) as stop:
        main(["study", str(toy.file), "--out", str(toy.out), option])
    assert stop.value.code == 2
    assert option[2:].split("=")[0] in capsys.readouterr().err


def test_the_engine_imports_nothing_heavy():
    code = "import sys, nsgp_jax.studies; print(*{'jax', 'pandas', 'matplotlib'} & {*sys.modules})"
    here = Path(__file__).parent
    assert subprocess.check_output([sys.executable, "-c", code], cwd=here).split() == []
