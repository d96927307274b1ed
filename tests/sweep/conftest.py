import pytest

from spreadlayer.sweep.cli import main


@pytest.fixture
def run_cli(capsys, tmp_path, monkeypatch):
    """Run the command in `tmp_path`; return its exit status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)

    def run_main(*arguments):
        with pytest.raises(SystemExit) as caught:
            main(list(map(str, arguments)))
        return caught.value.code, *capsys.readouterr()

    return run_main
