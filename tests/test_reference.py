"""Whatever the reference names exists, and so does whatever the first release offered."""

import dataclasses
import functools
import inspect
import re
from pathlib import Path

import numpy as np
import pytest
import typer

import nsgp_jax as ns
from nsgp_jax.cli import build_app
from nsgp_jax.inference import driver
from nsgp_jax.inference.common.result import Diagnostics
from nsgp_jax.io.options import Options

import samples

TESTS = Path(__file__).parent
PAGE = (TESTS.parent / "docs" / "reference.md").read_text()
COMMANDS = typer.main.get_command(build_app()).commands
BAYES = "chains", "warmup", "draws", "checkpoint"
RELEASE = [
    line.split(": ")
    for line in (TESTS / "support" / "release-0.1.0.txt").read_text().splitlines()
    if not line.startswith("#")
]


def rows(*headings):
    """The cells of each row of the tables whose headers start with these cells."""
    found = []
    for table in re.findall(r"(?:^\|.*\n)+", PAGE, re.MULTILINE):
        header, _, *body = (
            [cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]]
            for line in table.splitlines()
        )
        found += body if tuple(header[: len(headings)]) == headings else []
    assert found, headings
    return found


def code(text):
    return re.findall(r"`([^`]+)`", text)


def public(name):
    first, *rest = name.split(".")
    return functools.reduce(
        getattr, rest, getattr(ns if first in ns.__all__ else ns.kernels, first)
    )


def flags(command):
    return {flag for parameter in COMMANDS[command].params for flag in parameter.opts}


def options(method):
    parameters = inspect.signature(driver._method(method)).parameters.values()
    return {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}


@functools.cache
def result(name):
    """What a public name makes: an instance, where the class alone does not show its attributes."""
    made = public(name)
    made = made if inspect.isclass(made) else inspect.signature(made).return_annotation
    if made in (ns.Data, ns.Sites):
        return samples.surface() if made is ns.Data else samples.surface().sites
    if made in (ns.Fit, ns.Prediction):
        draws = {"beta": [[0]], "sigma2": [1], "phi_z": [1], "nugget": [0.1]}
        fit = samples.stand_in(ns.gp(), samples.surface(), draws)
        return fit if made is ns.Fit else ns.predict(fit, np.zeros((1, 2)))
    if name.endswith("_study"):
        return ns.load_study(TESTS / "fixtures" / "study-format-1")
    return made() if made in (ns.Model, ns.Vecchia) else made


def assert_takes(function, arguments):
    """Bare names must stand in that order, from the start or after "..."; `name=` anywhere."""
    parameters = inspect.signature(function).parameters
    ordered = [k for k, p in parameters.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
    bare = [word for word in arguments if not word.endswith("=") and not word.startswith("**")]
    cut = bare.index("...") if "..." in bare else len(bare)
    first, last = bare[:cut], bare[cut + 1 :]
    assert ordered[: len(first)] == first
    assert ordered[len(ordered) - len(last) :] == last
    named = {word.strip("*=") for word in arguments} - {"..."}
    assert named <= set(parameters)
    if "..." not in bare:
        assert {k for k, p in parameters.items() if p.default is p.empty} <= named


def calls(text):
    """The names in a cell, each with its arguments if it is called."""
    for found in filter(None, (re.fullmatch(r"([\w.]+)(?:\((.*)\))?", c) for c in code(text))):
        yield found[1], None if found[2] is None else found[2].replace(",", " ").split()


def assert_has(owner, name, arguments):
    found = getattr(owner, name)
    if arguments is not None and not inspect.isclass(owner):
        assert_takes(found, arguments)


@pytest.mark.parametrize(("names", "text"), rows("Name") + rows("Function"), ids=lambda c: c[:24])
def test_each_signature_and_attribute_exists(names, text):
    assert len(list(calls(names))) == len(code(names)) > 0
    for name, arguments in calls(names):
        function = public(name)
        if arguments is not None:
            assert_takes(function, arguments)
        for word, inner in calls(text):
            if word != "Prediction" and "." not in word and (name, word) != ("matern", "nu"):
                assert_has(result(name), word, inner)


def test_fit_and_its_result():
    [(_, arguments)] = calls(re.search(r"^`fit\(.*?`", PAGE, re.MULTILINE)[0])
    assert_takes(ns.fit, arguments)
    for names, _ in rows("Of a `Fit`"):
        for name, arguments in calls(names):
            assert_has(result("Fit"), name, arguments)


def test_each_diagnostic_is_declared():
    for _, text in rows("Method", "Diagnostics"):
        named = code(re.sub(r"\(.*?\)|for `\w+`", "", text))
        assert set(named) <= set(Diagnostics.__annotations__)


def test_each_option_of_a_method_exists_with_its_default():
    method = None
    for own, names, defaults, _ in rows("Method", "Option"):
        method = own.strip("`") or method
        named = [each for name in code(names) for each in (BAYES if name == "bayes" else [name])]
        assert set(named) <= set(options(method))
        if re.fullmatch(r"(`[^`]+`|\d+)(, (`[^`]+`|\d+))*", defaults):
            stated = defaults.replace("`", "").replace('"', "'").split(", ")
            actual = [repr(options(method)[name]) for name in named]
            assert actual == stated * (len(named) // len(stated))


def test_each_command_and_flag_exists():
    modelling = {flag for row in rows("Model flags") for flag in re.findall(r"--[\w-]+", row[0])}
    groups = {"MODEL FLAGS": modelling, "OBS": {"--sites"}, "PLACES": {"--at", "--grid"}}
    usages = {code(usage)[0].split()[1]: usage for usage, _ in rows("Command")}
    assert set(usages) == set(COMMANDS)
    for command, usage in usages.items():
        named = set(re.findall(r"--[\w-]+", usage))
        assert named.union(*(groups[k] for k in groups if k in usage)) <= flags(command), command
    assert set(re.findall(r"--[a-z][\w-]*", PAGE)) <= {"--help"}.union(*map(flags, COMMANDS))


@pytest.mark.parametrize(("owner", "listed"), RELEASE, ids=[owner for owner, _ in RELEASE])
def test_what_the_release_offered_is_still_there(owner, listed):
    kind, name = owner.split()
    words = listed.split()
    if kind == "command":
        assert set(words) <= flags(name)
    elif kind == "method":
        assert set(words) <= set(options(name))
    elif kind == "reader":
        assert set(words) <= {field.name for field in dataclasses.fields(Options)}
    elif kind == "result":
        assert [word for word in words if not hasattr(result(name), word)] == []
    elif kind == "names":
        assert set(words) <= set((ns if name == "nsgp_jax" else public(name)).__all__)
    else:
        assert_takes(public(name), words)


def test_a_study_is_named_once_under_either_keyword(tmp_path):
    for keyword in ("study", "name_or_path"):
        with pytest.raises(ns.InputError, match=r"absent\.toml"):
            ns.run_study(**{keyword: tmp_path / "absent.toml"}, out=tmp_path / "out")
    for both_or_neither in ({"study": "sim-1d", "name_or_path": "sim-2d"}, {}):
        with pytest.raises(ns.InputError, match="name one study"):
            ns.run_study(**both_or_neither, out=tmp_path / "out")
