import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

from gpflow_mogp._warnings import ignoring


def test_only_that_warning_of_that_thread_is_ignored_and_only_inside():
    with pytest.warns(Warning) as seen:  # noqa: PT030, PT031
        with ignoring(UserWarning, "Output .* is"), ThreadPoolExecutor(1) as pool:
            warnings.warn("Output 1 is silenced", stacklevel=1)
            warnings.warn("Output 2 is of another kind", RuntimeWarning, stacklevel=1)
            warnings.warn("Output 3 has another text", stacklevel=1)
            pool.submit(warnings.warn, "Output 4 is in another thread").result()
            assert not pickle.loads(pickle.dumps(warnings.filters[0]))[1].match("Output 1 is")
        warnings.warn("Output 5 is outside", stacklevel=1)
    assert [str(warning.message)[7] for warning in seen] == list("2345")


@pytest.mark.parametrize("other", [lambda: ignoring(UserWarning), warnings.catch_warnings])
def test_blocks_that_overlap_leave_no_filter(other):
    before, first, second = list(warnings.filters), ignoring(UserWarning), other()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    second.__exit__(None, None, None)
    assert warnings.filters == before
