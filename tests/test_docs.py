"""Every Python example of the manual, and every fastttkf command in it, runs."""

import re
import shlex
from pathlib import Path

import pytest

import fastttkf

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text()):
        assert (page.parent / target).exists()


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, shell, request):
    names = {}
    for language, code in EXAMPLE.findall(page.read_text()):
        if language == "python":
            exec(code, names)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            if line.startswith("fastttkf "):
                if "$FASTTTKF_DATA" in line:
                    line = line.replace("$FASTTTKF_DATA", str(request.getfixturevalue("data")))
                # The full demo has a test of its own.
                line = line.replace("fastttkf demo", "fastttkf demo --lenslets 6")
                shell(*shlex.split(line, comments=True)[1:])


def test_every_public_name_is_in_the_api_page():
    page = (ROOT / "docs" / "api.md").read_text()
    for module in (fastttkf, fastttkf.ao, fastttkf.video, fastttkf.volterra):
        for name in module.__all__:
            assert getattr(module, name)
            assert re.search(rf"\b{name}\b", page)
