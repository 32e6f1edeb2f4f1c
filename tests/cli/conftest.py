import json

import pytest

from jaxmle.cli import main


@pytest.fixture
def run(tmp_path, capsys):
    def run(content, formula="y ~ größe", *options):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        status = main(["fit", str(path), formula, "--json", *options])
        out, err = capsys.readouterr()
        return status, json.loads(out) if out else None, err

    return run
