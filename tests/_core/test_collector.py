import subprocess
import sys

import pytest


@pytest.mark.parametrize("threshold", [0, 555])
def test_importing_leaves_the_collector_as_it_was(threshold):
    script = (
        f"import gc; gc.set_threshold({threshold}); import gridmove; print(gc.get_threshold()[0])"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert int(done.stdout) == threshold
