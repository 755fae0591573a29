import inspect
import re
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import pymc_dmh
from tests.support.running import sample
from tests.support.targets import evaluate

ROOT = Path(__file__).parents[2]
PAGES = {path: path.read_text("utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]}


@pytest.mark.parametrize("name", pymc_dmh.__all__)
def test_every_public_name_and_option_is_documented(name):
    code = " ".join(re.findall(r"`([^`\n]+)`", "\n".join(PAGES.values())))
    public = getattr(pymc_dmh, name)
    options = inspect.signature(public.__init__ if inspect.isclass(public) else public)
    wanted = {name, *options.parameters} - {"self", "step_options"}
    assert wanted - set(re.findall(r"\w+", code)) == set()


@pytest.mark.parametrize("name", pymc_dmh.__all__)
def test_a_signature_in_the_manual_shows_which_arguments_are_keywords(name):
    parameters = inspect.signature(getattr(pymc_dmh, name)).parameters.values()
    positional = [one.name for one in parameters if one.kind is one.POSITIONAL_OR_KEYWORD]
    for shown in re.findall(rf"\| `{name}\((.*?)\)` \|", "\n".join(PAGES.values())):
        assert re.findall(r"(?:^|, )(\w+)", shown.split(", *")[0]) == positional


def test_links_lead_somewhere():
    for page, text in PAGES.items():
        for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
            target = (page.parent / file).resolve() if file else page
            assert target.exists(), f"{page.name}: {file}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
                assert anchor in [
                    re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings
                ], page.name


@pytest.mark.parametrize("misplaced", [{"target_accept": 0.9}, {"scale": 0.9}])
def test_troubleshooting_quotes_pymcs_message_for_a_misplaced_option(small_model, misplaced):
    with small_model, pytest.raises(ValueError, match="step_kwargs") as raised:
        sample(pymc_dmh.DirectionalMetropolis(), **misplaced)
    assert str(raised.value).split(".")[0] in PAGES[ROOT / "docs/troubleshooting.md"]


def test_the_manuals_tape_gives_the_manuals_numbers():
    page, names = PAGES[ROOT / "docs/internals/tape.md"], {"pm": pm, "np": np, **vars(pymc_dmh)}
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names)
    logp, (slope,) = evaluate(names["step"], [0.5])
    assert f"logp: {logp:.3f}" in page
    assert f"gradient: {slope:.3f}" in page
    first, *_, last = str(names["step"]._sampler.target.function.tape).splitlines()
    assert (first, last[:9]) == ("w[0] = x", "return w[")
