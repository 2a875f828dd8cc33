import time

from onboard._kernels.cpu.jit import cpu_time_s, in_parts


def test_a_stage_is_charged_for_the_parts_that_other_threads_do():
    def burn(start, stop):
        until_s = time.thread_time() + 0.02 * (stop - start)
        while time.thread_time() < until_s:
            pass

    began_s = cpu_time_s()
    in_parts(burn, 3, threads=3)
    assert cpu_time_s() - began_s >= 0.06
