import time

from onboard._kernels.cpu.jit import cpu_time_s, in_parts


def test_parts_cover_a_range_once_and_start_on_multiples():
    for count, threads in ((0, 3), (5, 8), (53, 3), (64, 2)):
        spans = []
        in_parts(lambda *span, spans=spans: spans.append(span), count, threads, 4)
        assert [k for span in sorted(spans) for k in range(*span)] == list(range(count))
        assert all(start % 4 == 0 for start, _ in spans)


def test_a_stage_is_charged_for_the_parts_that_other_threads_do():
    def burn(start, stop):
        until_s = time.thread_time() + 0.02 * (stop - start)
        while time.thread_time() < until_s:
            pass

    began_s = cpu_time_s()
    in_parts(burn, 3, threads=3)
    assert cpu_time_s() - began_s >= 0.06
