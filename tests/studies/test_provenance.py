"""A folder notices that the code has changed, says so, and still opens."""

import shutil

import pytest

from nsgp_jax.errors import FitError
from nsgp_jax.studies import load_study, provenance


def edit_task(toy):
    path = toy.folder / "toy_task.py"
    path.write_text(path.read_text().replace('"mspe": draw}', '"mspe": 2 * draw}'))


def test_the_same_code_in_another_place_gets_no_warning(again, caplog):
    study = again.run(replicates=11)
    load_study(again.out)
    assert not [record for record in caplog.records if record.levelname == "WARNING"]
    assert "mix versions" not in str(study)


def test_a_finished_folder_notices_an_edited_task_and_keeps_its_rows(again, finished, caplog):
    edit_task(again)
    study = again.run()
    assert "code has changed" in caplog.text
    assert "(task source)" in caplog.text
    assert again.csv() == finished.csv()
    assert "mix versions" not in str(study)


def test_rows_of_two_versions_say_so_wherever_they_are_shown(again, caplog, monkeypatch):
    facts = {}
    monkeypatch.setattr(
        "nsgp_jax.studies.results.study_blocks", lambda *a: facts.update(a[1]) or []
    )
    edit_task(again)
    assert "mix versions" in str(again.run(replicates=11))
    assert "mix versions" in caplog.text
    assert "task source" in facts["Warning"]
    caplog.clear()
    assert "mix versions" in str(load_study(again.out))
    assert "mix versions" in caplog.text


def test_an_edit_during_a_run_is_a_mixture(toy):
    toy.order("edit")
    assert "mix versions" in str(toy.run())


def test_a_run_that_finished_nothing_does_not_count(toy, caplog):
    toy.edit("chunk = 3", "chunk = 10")
    order = toy.order("raise")
    with pytest.raises(FitError):
        toy.run()
    order.unlink()
    edit_task(toy)
    assert "mix versions" not in str(toy.run())
    assert "code has changed" not in caplog.text


def test_an_edit_to_the_library_is_noticed_unless_it_only_shows_results(again, caplog, monkeypatch):
    ignore = shutil.ignore_patterns("__pycache__")
    copy = shutil.copytree(provenance._PACKAGE, again.folder / "nsgp_copy", ignore=ignore)
    monkeypatch.setattr(provenance, "_PACKAGE", copy)
    (copy / "cli" / "__init__.py").write_text("")
    load_study(again.out)
    assert "code has changed" not in caplog.text
    (copy / "kernels" / "__init__.py").write_text("")
    assert len(load_study(again.out).replicates) == 40
    assert "(nsgp-jax source)" in caplog.text


@pytest.mark.parametrize(
    ("edited", "noticed"),
    [("mine/part.py", True), ("helper.py", True), ("deeper.py", True), ("other.py", False)],
)
def test_a_tasks_source_is_its_package_and_the_neighbours_it_imports(tmp_path, edited, noticed):
    (tmp_path / "mine").mkdir()
    sources = {
        "mine/__init__.py": "raise SystemExit",
        "mine/part.py": "import numpy\ndef run():\n    from helper import f",
        "helper.py": "import deeper, mine",
        "deeper.py": "",
        "other.py": "",
    }
    for name, source in sources.items():
        (tmp_path / name).write_text(source)
    before = provenance.versions("mine.part:task", tmp_path)
    (tmp_path / edited).write_text(sources[edited] + "\nx = 1")
    assert (provenance.versions("mine.part:task", tmp_path) != before) == noticed
