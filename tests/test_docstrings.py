"""Every public name documents its arguments and its result, and its examples run."""

import dataclasses
import doctest
import inspect
import re

import pytest

import wpcn_jax as wpcn
from docs.site import reference


def public_objects(module):
    if module.startswith("wpcn_jax.torch"):
        pytest.importorskip("torch", reason="needs the torch extra")
    for path, value, members in reference.entries(module):
        yield path, value
        yield from ((f"{path}.{name}", getattr(value, name)) for name in members)


def test_the_reference_has_every_public_module():
    modules = [name for name in dir(wpcn) if inspect.ismodule(getattr(wpcn, name))]
    assert {f"wpcn_jax.{name}" for name in modules} < set(reference.MODULES)


@pytest.mark.parametrize("module", reference.MODULES)
def test_public_names_are_documented(module):
    for path, value in public_objects(module):
        assert value.__doc__, path
        if isinstance(value, property):
            continue
        if inspect.isclass(value):
            # A subclass may leave its inherited fields to its base.
            text = "\n".join(base.__doc__ or "" for base in value.__mro__)
            fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
            names = [field.name for field in fields]
        else:
            text, signature = value.__doc__, inspect.signature(value)
            names = [name for name in signature.parameters if name != "self"]
            assert "Returns:" in text or signature.return_annotation is None, path
        listed = re.findall(r"^ +\**(\w+): ", text, re.M)
        assert {name for name in names if not name.startswith("_")} <= set(listed), path


@pytest.mark.slow
@pytest.mark.parametrize("module", reference.MODULES)
def test_examples_in_docstrings(module):
    runner, parser = doctest.DocTestRunner(verbose=False), doctest.DocTestParser()
    for path, value in public_objects(module):
        failed, attempted = runner.run(parser.get_doctest(value.__doc__, {}, path, None, 0))
        assert not failed, path
        assert attempted or value not in (wpcn.solve, wpcn.solve_fair, wpcn.environment), path
