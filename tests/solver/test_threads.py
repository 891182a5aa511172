from threadpoolctl import threadpool_info, threadpool_limits

from ppl_faraday.resources import _SERIAL_BLAS, thread_count, thread_limit, thread_map


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_blas_stays_serial_until_the_last_block_ends():
    with threadpool_limits(2):
        before = blas_threads()
        with thread_limit(2):
            _SERIAL_BLAS.__enter__()  # as another thread's block would, which ends later
        during = blas_threads()
        _SERIAL_BLAS.__exit__()
        assert (during, blas_threads()) == ({1}, before)


def test_threads_are_shared_out_and_results_keep_their_order():
    with thread_limit(6):
        assert thread_map(lambda item: (item, thread_count()), "abc") == [(c, 2) for c in "abc"]
