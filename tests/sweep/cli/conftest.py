import io

import pandas as pd
import pytest


@pytest.fixture
def run_timing(run_cli):
    def read_rows(*arguments):
        status, out, err = run_cli("timing", *arguments)
        assert status == 0, err
        return pd.read_csv(io.StringIO(out)), err

    return read_rows
