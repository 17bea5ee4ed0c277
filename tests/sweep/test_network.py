"""flowgp's own telemetry switches, tested without the variables and with no outside network."""

import ipaddress
import re
import shutil

import pytest

from flowgp.environment import NO_CALLS_OUT
from tests.support import QUICK, require, require_namespaces, results, run

CALL = re.compile(r'\b(bind|connect|sendto|sendm?msg)\(.*?(?:inet_addr\(|AF_INET6, )"([^"]+)"')


@pytest.mark.slow
def test_a_local_sweep_uses_loopback_alone(tmp_path):
    require_namespaces()
    require(shutil.which("strace"), "strace")
    (home := tmp_path / "home").mkdir()
    # MLflow also keeps quiet when it sees CI or pytest, which would hide a missing switch.
    hidden = [*NO_CALLS_OUT, "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "CI", "PYTEST_CURRENT_TEST"]
    prefix = [
        *("unshare", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "-"),
        *("env", *(f"--unset={name}" for name in hidden), f"HOME={home}"),
        *("strace", "-f", "--seccomp-bpf", "-o", tmp_path / "trace"),
        *("-e", "trace=bind,connect,sendto,sendmsg,sendmmsg", "-s", "0"),
    ]
    run(tmp_path, "-m", *QUICK, "seed=0,1", "output_dir=out", prefix=prefix)

    assert set(results(tmp_path / "out")["status"]) == {"finished"}
    trace = (tmp_path / "trace").read_text()
    calls = set(CALL.findall(trace))
    assert {"bind", "connect"} <= {call for call, _ in calls}
    addresses = {ipaddress.ip_address(text.removeprefix("::ffff:")) for _, text in calls}
    assert all(address.is_loopback for address in addresses), calls
    assert "htons(53)" not in trace  # no name is looked up
    assert not (home / "ray_bootstrap_config.yaml").exists()
