"""Every example in the docstring of a public name runs, and prints what it shows."""

import doctest

import jax
import pytest

import omamrc_jax as omamrc
from omamrc_jax import gym

PUBLIC = {name: getattr(module, name) for module in (omamrc, gym) for name in module.__all__}


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_of_a_public_name(tmp_path, monkeypatch, as_users_run, name):
    monkeypatch.chdir(tmp_path)
    names = {"omamrc": omamrc, "jax": jax, name: PUBLIC[name]}
    first, *methods = doctest.DocTestFinder(exclude_empty=False).find(PUBLIC[name], name, globs=names)
    assert first.examples
    for test in (first, *methods):
        test.globs = names  # so that a method's example can use what the class's has made
        assert doctest.DocTestRunner().run(test, clear_globs=False).failed == 0
