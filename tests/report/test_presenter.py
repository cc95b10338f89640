"""Results are handed their words and figures by the package itself."""

import pickle
import subprocess
import sys

import epifield as ef


def test_a_result_shows_in_a_process_that_only_unpickles_it():
    result = ef.threshold(ef.load("jump-sis").set({"domain.cells": 20}), "d_I", (0.1, 10))
    code = "import pickle, sys; sys.stdout.buffer.write(pickle.load(sys.stdin.buffer)._repr_html_().encode())"
    done = subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps(result), capture_output=True, check=True
    )
    assert repr(result) in done.stdout.decode()
    assert b'<img src="data:image/png' in done.stdout
