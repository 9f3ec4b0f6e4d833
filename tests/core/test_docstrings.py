"""Every public function and class names its parameters, and has an example that runs."""

import doctest
import inspect
import re

import numpy as np
import pytest
import xarray as xr

import resmooth
from helpers import oracle
from helpers.archives import pair, save, save_pair
from resmooth import reference, validation

PUBLIC = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in (resmooth, reference, validation)
    for name in package.__all__
    if callable(getattr(package, name))
}


def parameters(public):
    if public is resmooth.Job:  # Its keys have a page, and their own test.
        return ["options"]
    if hasattr(public, "model_fields"):
        return list(public.model_fields)
    if public is not resmooth.ResmoothWarning:
        return [name for name in inspect.signature(public).parameters if name[0] != "_"]
    return []


@pytest.mark.parametrize("name", PUBLIC)
def test_parameters_and_example(name):
    text = inspect.getdoc(PUBLIC[name])
    described = text.partition("Args:")[2].partition("Example:")[0]
    assert not [one for one in parameters(PUBLIC[name]) if not re.search(rf"\b{one}\b", described)]

    if ".nc" in text and name.count(".") == 1:
        analysis, increments = pair(30)
        save_pair(analysis, increments)
        truth = oracle.state(analysis.temp, increments.temp, 0.6)
        save(analysis.copy(data={"temp": truth}), "truth.nc")
    names = {"np": np, "xr": xr, "resmooth": resmooth, "ref": reference}
    example = doctest.DocTestParser().get_doctest(text, names, name, None, None)
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    failed, attempted = doctest.DocTestRunner(optionflags=flags).run(example)
    assert attempted and not failed
