"""Tests the unit and the config in deploy/ as far as that is possible without systemd."""

import configparser
import json
import os
import subprocess

import pytest

from support import keys, web
from support.deployment import DEPLOY, GATE_PORTS, WITH_AUTHORITY, render
from support.gate import BINARY, Gate, with_mount
from support.wait import DEADLINE

UNIT = configparser.ConfigParser(strict=False, interpolation=None)
UNIT.read(DEPLOY / "systemd/bailiff.service")
STATE_NAME = UNIT["Service"]["StateDirectory"]
DYNAMIC_USER = 61234


@pytest.fixture
def etc(tmp_path):
    """The folder with the config, to which an authority has been added."""
    folder = tmp_path / "etc"
    folder.mkdir()
    ports = dict.fromkeys(GATE_PORTS, 0) | {3000: 3000}
    (folder / "bailiff.yaml").write_text(render("bailiff.yaml", ports, WITH_AUTHORITY))
    (folder / "jwks.json").write_text(json.dumps({"keys": [keys.jwk("ES256")]}))
    (folder / "warrants.yaml").write_text("warrants: []")
    return folder


def operator(etc, prefix, *arguments):
    command = [*prefix, BINARY, "operator", *arguments]
    result = subprocess.run(
        command, cwd=etc, capture_output=True, text=True, timeout=DEADLINE, check=False
    )
    assert result.returncode == 0, result.stderr
    return result


def test_the_unit_never_gives_up_restarting():
    assert UNIT["Service"]["Restart"] == "on-failure"
    assert UNIT["Unit"]["StartLimitIntervalSec"] == "0"


def test_init_in_a_shell_uses_the_store_of_the_service(tmp_path, etc, cleanup):
    var_lib = tmp_path / "lib"
    var_lib.mkdir()
    shell = [*with_mount(var_lib, "/var/lib"), "env", "-u", "STATE_DIRECTORY"]
    init = operator(etc, shell, "init", "--json")
    assert f"Made a new store, /var/lib/{STATE_NAME}/bailiff.db." in init.stderr

    in_unit = [*shell, f"STATE_DIRECTORY=/var/lib/{STATE_NAME}"]
    service = Gate(etc, (etc / "bailiff.yaml").read_bytes(), {}, in_unit)
    cleanup.callback(service.stop)
    root = web.bearer(json.loads(init.stdout)["root_token"])
    assert web.request(service.address("authority"), "/v1/gates", headers=root).status == 200


def test_the_files_that_a_command_makes_belong_to_the_owner_of_the_folder(tmp_path, etc):
    state = tmp_path / "private"
    state.mkdir(mode=0o700)
    # Only root can give a folder away, and only root can write in the folder afterwards.
    if os.geteuid() == 0:
        os.chown(state, DYNAMIC_USER, DYNAMIC_USER)
    link = tmp_path / STATE_NAME
    link.symlink_to(state)
    shell = ["env", f"STATE_DIRECTORY={link}"]
    for command in [["init"], ["backup", "copy.db"], ["restore", "--force", "copy.db"]]:
        operator(etc, shell, *command)
        owners = {file.name: file.stat().st_uid for file in state.iterdir()}
        assert {"bailiff.db", "seal.key"} <= owners.keys()
        assert owners == dict.fromkeys(owners, state.stat().st_uid), command
