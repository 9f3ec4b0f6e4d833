import inspect
import re
from pathlib import Path

import pytest

from resmooth import reference as ref

DOCS = Path(__file__).parents[2] / "docs"
PAGES = ["reference.md", "reference-methods.md", "validation.md"]


def examples(page):
    return re.findall(r"```python\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


@pytest.mark.filterwarnings("error::resmooth.ResmoothWarning")
@pytest.mark.parametrize("page", PAGES)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks, names = examples(page), {}
    assert blocks
    for block in blocks:
        exec(compile(block, page, "exec"), names)


def test_every_public_name_is_documented_and_every_method_has_an_example():
    text = "".join((DOCS / page).read_text() for page in PAGES)
    code = "".join(block for page in PAGES for block in examples(page))
    for name in ref.__all__:
        thing = getattr(ref, name)
        assert thing.__doc__, name
        assert re.search(rf"[`.]{name}\b", text), name
        if inspect.isfunction(thing) and inspect.signature(thing).return_annotation is ref.Result:
            assert f"ref.{name}(" in code, name
