"""Every public name is documented, and the examples in its docstring run."""

import doctest
import inspect

import pytest

import fastttkf

PACKAGES = (fastttkf, fastttkf.ao, fastttkf.video, fastttkf.volterra)
PUBLIC = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in PACKAGES
    for name in package.__all__
    if not inspect.ismodule(getattr(package, name))
}


def members(name):
    """Return the public methods and properties that a class has or inherits from this package."""
    found = {}
    for base in reversed(getattr(PUBLIC[name], "__mro__", ())):
        if base.__module__.startswith("fastttkf"):
            for attribute in vars(base):
                member = getattr(base, attribute)
                written = inspect.isroutine(member) or isinstance(member, property)
                if written and not attribute.startswith("_"):
                    found[f"{name}.{attribute}"] = member
    return found


def examples(name, documented):
    """Return the examples of one docstring, which start from an empty namespace."""
    text = inspect.getdoc(documented) or ""
    return doctest.DocTestParser().get_doctest(text, {}, name, None, None)


@pytest.mark.parametrize("name", PUBLIC)
def test_public_name_has_examples(name):
    assert "\nExamples\n--------\n" in inspect.cleandoc(PUBLIC[name].__doc__ or "")
    assert examples(name, PUBLIC[name]).examples


def test_public_methods_and_properties_have_docstrings():
    every = {key: member for name in PUBLIC for key, member in members(name).items()}
    assert "fastttkf.Plan.states" in every  # It is inherited.
    assert [key for key, member in every.items() if not inspect.getdoc(member)] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_examples_print_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(verbose=False)
    report = []
    for key, documented in {name: PUBLIC[name], **members(name)}.items():
        runner.run(examples(key, documented), out=report.append)
    assert not runner.failures, "".join(report)
