"""The manual's links lead somewhere, and its configs, warrants and commands are valid."""

import json
import os
import re
import shlex
import subprocess
import textwrap

import pytest
import yaml

from support import keys
from support.gate import BINARY, ROOT
from support.manual import PAGES, blocks, fences, prose

# Their YAML is Helm's or another proxy's, or has tests of its own.
NOT_CONFIGS = {"kubernetes.md", "deployment.md", "providers.md"}


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def commands(page):
    spans = re.findall(r"`(bailiff [^`]*)`", prose(page))
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [*spans, *(line for line in lines if line.startswith("bailiff "))]


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = PAGES[page].parent / path if path else PAGES[page]
        assert target.exists(), link
        assert not anchor or anchor in anchors(target.name), link


@pytest.mark.parametrize(
    ("heading", "file"),
    [
        ("Deployment", "nginx/upstream.conf"),
        ("A check from Envoy", "envoy/grpc.yaml"),
        ("A check from NGINX", "nginx/auth-request.conf"),
        ("A check from Caddy", "caddy/Caddyfile"),
    ],
)
def test_a_proxy_snippet_is_an_excerpt_of_a_tested_file(heading, file):
    (snippet,) = (text for under, _, text in fences("deployment.md") if under == heading)
    remaining = (line.strip() for line in (ROOT / "deploy" / file).read_text().splitlines())
    for line in filter(None, snippet.splitlines()):
        # Each search consumes the file up to its match, so the lines must be in the file's order.
        assert line.strip() in remaining, line


@pytest.mark.parametrize(
    "command", sorted({command for page in PAGES for command in commands(page)})
)
def test_a_command_and_its_flags_exist(command):
    words = shlex.split(command, comments=True)[1:]
    path, helps = [], ""
    for word in [None, *words]:
        if word is None or re.search(rf"^  {re.escape(word)}  ", helps.split("Usage:")[-1], re.M):
            path += [word] if word and not word.startswith("-") else []
            helps += subprocess.check_output([BINARY, *path, "--help"], text=True)
    assert path or words[0].startswith("-")
    for flag in (word.partition("=")[0] for word in words if word.startswith("--")):
        assert re.search(rf"{flag}\b(?!-)", helps), flag


@pytest.mark.parametrize(
    "example",
    [
        pytest.param(
            # This page leaves out the section that all its keys are in.
            f"authority:\n{textwrap.indent(text, '  ')}" if page == "sessions.md" else text,
            id=f"{page}-{number}",
        )
        for page in PAGES
        if page not in NOT_CONFIGS
        for number, text in enumerate(blocks(page, "yaml"), 1)
    ],
)
def test_an_example_is_valid(example, tmp_path):
    """What an example leaves out comes from the least config that works."""
    shown = yaml.load(example, yaml.BaseLoader)
    least = {
        "proxy": {"listen": "127.0.0.1:0", "upstream": "http://127.0.0.1:1"},
        "issuers": [{"issuer": keys.ISSUER, "audiences": ["orders"]}],
    }
    if any(isinstance(entry, dict) for entry in shown.get("warrants", [])):
        (tmp_path / "warrants.yaml").write_text(example)
        shown = {"warrants": "warrants.yaml"}
    if "authority" in shown:
        shown["authority"].setdefault("listen", "127.0.0.1:0")
    (tmp_path / "bailiff.yaml").write_text(json.dumps(least | shown))
    for name in re.findall(r"(?:file: |sslrootcert=)([\w.-]+)", example):
        certificate = keys.certificate(keys.signing_key("ES256", name))
        (tmp_path / name).write_bytes(b"s." + b"a" * 32 if name.endswith(".token") else certificate)
    environment = os.environ | dict.fromkeys(re.findall(r"\$\{(\w+)", example), "value")
    checked = subprocess.run(
        [BINARY, "validate"], cwd=tmp_path, env=environment, text=True, capture_output=True
    )
    assert checked.returncode == 0, checked.stderr
