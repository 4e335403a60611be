"""The fixtures that the interop tests share.

Every server that a fixture starts listens on loopback, and is stopped when the fixture ends.
"""

import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from cluster import Cluster
from support import browser, keys, web
from support.authority import Authority
from support.fleet import Fleet
from support.gate import ROOT, Gate
from support.helm import CHART, succeeded, tool
from support.kubelet import Pod
from support.manual import Terminal


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture(scope="session")
def echo():
    with web.serving(web.Echo) as address:
        yield address


@pytest.fixture(scope="session")
def postgres():
    with Cluster() as cluster:
        yield cluster


@pytest.fixture
def fleet(postgres, tmp_path_factory, cleanup, echo):
    """Gives an empty PostgreSQL database, on which the test starts authorities and gates."""
    return Fleet(postgres, tmp_path_factory.mktemp, cleanup, f"http://{echo}")


@pytest.fixture
def start_gate(tmp_path_factory, cleanup, echo):
    """Starts a gate that trusts `keys.mint()`. Other keywords replace sections of its config."""

    def start(*, upstream=f"http://{echo}", files=None, **sections):
        config = {
            "proxy": {"listen": "127.0.0.1:0", "upstream": upstream},
            "ops": {"listen": "127.0.0.1:0"},
            "issuers": [
                {"issuer": keys.ISSUER, "audiences": [keys.AUDIENCE], "jwks_file": "jwks.json"}
            ],
            "warrants": ["warrants.yaml"],
        }
        defaults = {"jwks.json": {"keys": [keys.jwk("ES256")]}, "warrants.yaml": {"warrants": []}}
        gate = Gate(tmp_path_factory.mktemp("gate"), config | sections, defaults | (files or {}))
        cleanup.callback(gate.stop)
        gate.address()
        return gate

    return start


def pytest_generate_tests(metafunc):
    """The tests of Vault's API also test the store, so they run on both storage engines."""
    node = metafunc.definition
    shared = node.path.parent.name == "vault" and not node.get_closest_marker("embedded_only")
    if shared and "store" in metafunc.fixturenames:
        metafunc.parametrize("store", ["embedded", "postgres"], indirect=True)


@pytest.fixture
def store(request, tmp_path, cleanup):
    """Gives a function that returns the `authority` settings for a new, empty store."""

    def postgres_settings():
        postgres = request.getfixturevalue("postgres")
        seal = tmp_path / "shared-seal.key"
        seal.write_text("the seal key of every replica in this test")
        database = cleanup.enter_context(postgres.database())
        return {"store": postgres.url(database), "seal_key_file": str(seal)}

    if getattr(request, "param", None) == "postgres":
        return postgres_settings
    # The embedded store is the default, and needs no settings.
    return lambda: {}


@pytest.fixture
def start_authority(tmp_path_factory, cleanup, echo, store):
    """Starts an authority with a gate in the same process. See `Authority` for the arguments."""

    def start(settings=None, *, upstream=f"http://{echo}", **more):
        settings = store() | (settings or {})
        authority = Authority(tmp_path_factory.mktemp("authority"), upstream, settings, **more)
        cleanup.callback(authority.stop)
        authority.until_ready()
        return authority

    return start


@pytest.fixture
def authority(start_authority):
    return start_authority()


@pytest.fixture
def terminal(request, tmp_path, cleanup, echo):
    """Holds the commands that a test has claimed from the manual. The test must run them all."""
    page, headings = request.param
    terminal = Terminal(tmp_path, cleanup, echo)
    terminal.turn_to(page, *headings)
    yield terminal
    assert not terminal.unfinished()


# Playwright runs an event loop in this thread. The loop must end before the next module starts.
@pytest.fixture(scope="module")
def chromium():
    with browser.chromium() as running:
        yield running


@pytest.fixture
def profile(chromium):
    with browser.profile(chromium) as context:
        yield context


@pytest.fixture(scope="session")
def example(tmp_path_factory):
    """Builds the chart of the sidecar example in a copy, so that the checkout stays clean."""
    copy = tmp_path_factory.mktemp("example")
    shutil.copytree(CHART, copy / "helm/bailiff")
    built = shutil.ignore_patterns("charts", "Chart.lock")
    path = "deploy/kubernetes/orders"
    chart = shutil.copytree(ROOT / path, copy / path, ignore=built)
    succeeded(tool("helm", "dependency", "build", "--skip-refresh", chart))
    return chart


@pytest.fixture
def start_pod(cleanup, echo):
    """Starts a rendered pod, and waits until it is ready."""

    def start(release, external_objects=None, services=None):
        # The pod runs as another user, who can't enter pytest's own temporary folders.
        root = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        pod = Pod(root, release, external_objects or {}, echo, services)
        cleanup.callback(pod.stop)
        pod.until(lambda: pod.probe("readinessProbe").status == 200, "readiness")
        return pod

    return start
