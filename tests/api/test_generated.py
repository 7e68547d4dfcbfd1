import re
import subprocess
import sys

import pytest

from kit.sensors import driven


@pytest.mark.slow
def test_schemathesis_finds_no_server_error(services, tmp_path):
    api = services.start(driven())
    api.push({second: {"u": 0, "y": 1} for second in range(5)})
    api.lab(2, 1, id="known")
    (tmp_path / "schemathesis.toml").write_text(
        '[parameters]\n"path.name" = "walk"\n"query.wait" = 0\n"path.id" = "known"\n'
    )
    command = [sys.executable, "-c", "from schemathesis.cli import schemathesis; schemathesis()"]
    options = "--checks not_a_server_error,response_schema_conformance --max-examples 25 --seed 1"
    options += " --phases examples,coverage,fuzzing --suppress-health-check all"
    options += " --exclude-operation-id get_stream"  # it never ends
    done = subprocess.run(
        [*command, "run", f"{api.url}/openapi.json", *options.split()],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert re.search(r"Tested: [12]\d", done.stdout)
