import re
import shlex
import subprocess
import tomllib

import jax
import pytest
from pages import PAGES, ROOT, blocks, is_script

import jax_galerkin as jg


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_block_runs(page, scratch):
    code, shell = blocks(page, "python"), blocks(page, "sh")
    assert page.read_text("utf-8").count("```") == 2 * (len(code) + len(shell))
    namespace = {}
    with jax.numpy_rank_promotion("allow"):
        for block in code:
            if not is_script(block):
                exec(compile(block, str(page), "exec"), namespace)

    # Shell commands install packages, so they are checked and not carried out.
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    for line in "".join(shell).splitlines():
        command = shlex.split(line, comments=True)
        if command[0] == "make":
            subprocess.run([*command, "--dry-run"], cwd=ROOT, check=True, capture_output=True)
        else:
            assert re.fullmatch(r"pip install \.\[(\w+)\]", " ".join(command))[1] in extras


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_to_headings_find_them(page):
    def anchors(name):
        text = (page.parent / (name or page.name)).read_text("utf-8")
        headings = re.findall(r"^#+ (.*)", text, re.M)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    links = re.findall(r"\]\(([^)#]*)#([^)]+)\)", page.read_text("utf-8"))
    assert [(name, anchor) for name, anchor in links if anchor not in anchors(name)] == []


def test_every_status_and_public_name_is_documented():
    statuses, api = (
        (ROOT / "docs" / name).read_text("utf-8") for name in ("statuses.md", "api.md")
    )
    assert [status for status in jg.Status if f"`{status.name}`" not in statuses] == []
    assert [name for name in jg.__all__ if f"`{name}" not in api] == []
