"""The Python examples of each page run, in order, and the pages name what exists."""

import re

import mbcontrol as mb
import pytest
from support import ROOT, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path):
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    (tmp_path / "example.py").write_text("\n".join(examples(page)))
    job = run("example.py", cwd=tmp_path, ranks=2 if page.name == "README.md" else 1)
    assert job.stdout
    assert "Warning" not in job.stderr


def test_the_reference_covers_every_public_name():
    reference = (ROOT / "docs/api.md").read_text()
    assert [name for name in mb.__all__ if not re.search(rf"`{name}\b", reference)] == []
    assert all(getattr(mb, name).__doc__ for name in mb.__all__)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]+)#?([\w-]*)\)", page.read_text()):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
