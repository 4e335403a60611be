"""The reference has every config key, command, error code, event and metric, and no others."""

import re
import subprocess

import yaml

from support import keys, web
from support.gate import BINARY, ROOT
from support.manual import prose

CONFIG_PAGES = ["configuration.md", "warrants.md", "deployment.md", "authority.md"]
CONFIG_PAGES += ["sessions.md", "signals.md", "fleet.md"]


def source(*patterns):
    return "".join(file.read_text() for each in patterns for file in ROOT.glob(f"src/{each}"))


def rows(page, header):
    """The cells of each table whose header starts like this."""
    tables = re.findall(rf"^\| {header}.*\n.*\n((?:\|.*\n)+)", prose(page), re.MULTILINE)
    return [row.split("|")[1:] for table in tables for row in table.splitlines()]


def spans(text):
    return re.findall(r"`([^`]+)`", text)


def column(page, header, number=0):
    return {span for row in rows(page, header) for span in spans(row[number])}


def test_config_keys():
    text = source("config/**/*.rs")
    mappings = re.findall(r"^known_keys! \{[^{]*struct \w+ \{([^}]*)}", text, re.MULTILINE)
    [match_keys] = re.findall(r"enum MatchKey \{([^}]*)}", text)
    known = set(re.findall(r"(?:r#)?(\w+)", " ".join(mappings)))
    known |= set(re.findall(r'"(\w+)"', match_keys))
    assert {"upstream", "until", "auth_within", "timezone", "for", "without_claim"} <= known

    described = " ".join(span for page in CONFIG_PAGES for span in spans(prose(page)))
    assert known - set(re.findall(r"\w+", described)) == set()
    listed = {key.partition(":")[0] for page in CONFIG_PAGES for key in column(page, "key")}
    assert {part for key in listed for part in key.split(".")} - known == set()


def test_commands():
    def leaves(*path):
        shown = subprocess.check_output([BINARY, *path, "--help"], text=True)
        names = re.findall(r"^  (\S+)", shown.partition("Commands:")[2].split("\n\n")[0], re.M)
        below = [leaves(*path, name) for name in names if name != "help"]
        return set().union(*below) or {" ".join(path)}

    listed = column("cli.md", r"command \| does")
    for command, subcommands, *_ in rows("cli.md", r"command \| subcommands"):
        listed |= {f"{spans(command)[0]} {each}".strip() for each in spans(subcommands) or [""]}
    assert listed == leaves()


def test_a_gates_error_codes():
    codes = set(re.findall(r'^    \w+ = "(\w+)",', source("policy/denial.rs"), re.MULTILINE))
    assert column("requests.md", r"status \| gRPC", 2) == codes


def test_the_authoritys_error_codes():
    text = source("authority/**/*.rs")
    codes = set(re.findall(r'\(StatusCode::\w+, "(\w+)"\)', source("authority/api/output.rs")))
    codes |= set(re.findall(r'"((?:invalid|unsupported)_\w+)"', text))
    assert column("api.md", r"status \| code", 1) == codes


def test_events():
    text, listed = source("authority/**/*.rs"), column("authority.md", "about", 1)
    assert set(re.findall(r'\.event\(\s*"(\w+)"', text)) - listed == set()
    assert [name for name in listed if f'"{name}"' not in text] == []


def test_metrics(start_authority):
    issuers = [{"issuer": keys.ISSUER, "audiences": [keys.AUDIENCE], "jwks_file": "jwks.json"}]
    authority = start_authority(files={"jwks.json": {"keys": [keys.jwk("ES256")]}}, issuers=issuers)
    # Some series appear only once there is something to count.
    authority.call("PUT", "/v1/warrants/all", {"action": "log", "match": {"everything": True}})
    authority.get(keys.mint())
    served = web.request(authority.address("ops"), "/metrics").body.decode()
    names = set(re.findall(r"^# TYPE bailiff_(\w+)", served, re.MULTILINE))
    declared = re.findall(r'(?:gauge|counter)s?\(\s*"(\w+)"', source("telemetry/metrics.rs"))
    assert column("operations.md", "`bailiff_") == names | set(declared)


def test_alerts():
    groups = yaml.safe_load((ROOT / "deploy/prometheus/alerts.yaml").read_text())["groups"]
    alerts = {rule["alert"] for group in groups for rule in group["rules"]}
    assert column("runbook.md", "alert") == alerts
