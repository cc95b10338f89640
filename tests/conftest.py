import re
import warnings

import pytest

from epifield import EpifieldWarning
from epifield.cli.main import main
from epifield.threads import serial_blas


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    """Tests run side by side, and competing BLAS threads would slow their dense references tenfold."""
    import scipy.linalg  # noqa: F401

    with serial_blas():
        yield


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run the command in this process, in an empty folder. Give its status, output and errors.

    The warnings that it printed are raised again, so a test must expect them as it would the library's.
    """
    monkeypatch.chdir(tmp_path)

    def run(*words):
        status = main([str(word) for word in words])
        out, said = capsys.readouterr()
        for message in re.findall("^warning: (.*)", said, re.MULTILINE):
            warnings.warn(message, EpifieldWarning, stacklevel=2)
        return status, out, said

    return run
