"""Which stages share a process, and where."""

from pathlib import Path

import pytest

from onboard import OnboardError
from onboard._runtime import Options
from onboard._runtime.supervisor.placement import (
    HostSpec,
    Placement,
    arrange,
    fit_to_machine,
    join_on_device,
    read_placement,
)
from onboard._runtime.supervisor.prepare import make_plan
from onboard._settings import Settings
from onboard.pipeline import build_graph
from tests.runtime.harness import stage_flags

DEPLOY = Path(__file__).parents[3] / "deploy"


@pytest.mark.parametrize(
    ("wrong", "right", "cause"),
    [
        ('main = "tail"', 'main = "nose"', r"there is no \[hosts.tail\]"),
        ("stage =", "stages =", "unknown field `stage`"),
        ('["synthesis", "synthesis"]', '["synthesis"]', "placed twice"),
        ('["focus"]', '["synthesis"]', "no stage 'focus'"),
        ("192.0.2.2:5600", "192.0.2.2", "address"),
        ("port 5600", "port = 5600", "line 3"),
    ],
)
def test_a_wrong_placement_is_refused_with_its_cause(tmp_path, wrong, right, cause):
    (path := tmp_path / "hosts.toml").write_text(
        (DEPLOY / "placement.toml").read_text().replace(right, wrong)
    )
    with pytest.raises(OnboardError, match=cause):
        arrange(build_graph(Settings()), (), read_placement(path))


@pytest.mark.parametrize(
    ("stages", "autofocus", "wanted"),
    [
        ((), False, "intake compress+attitude+mti+prefilter+synthesis"),
        ((), True, "intake compress+attitude+mti+prefilter autofocus synthesis"),
        (["Copy"], False, "intake compress copy attitude+mti+prefilter+synthesis"),
        (["Copy,after=intake"], False, "intake copy compress+attitude+mti+prefilter+synthesis"),
        (["Copy,after=attitude"], False, "intake compress+attitude copy mti prefilter+synthesis"),
        (["MatchedFilter"], False, "intake compress attitude+mti+prefilter+synthesis"),
        (["NoMovers"], False, "intake compress+attitude+prefilter+synthesis mti"),
        (["Meter,beside=doppler"], False, "intake compress+attitude+mti+prefilter+synthesis doppler meter"),
    ],
)
def test_pulses_stay_on_a_gpu_wherever_no_stage_needs_them_on_the_host(stages, autofocus, wanted):
    settings = Settings(autofocus=autofocus)
    graph = build_graph(settings, stage_flags(*stages)[1::2])
    plan = make_plan([], settings, Options(), "raw", graph, None, "gpu")
    assert " ".join(worker.name for worker in plan.workers) == wanted


@pytest.mark.parametrize(
    ("entries", "gpus", "wanted"),
    [
        (["synthesis"], ["nose", "rack"], "nose:compress+attitude+mti+prefilter rack:synthesis"),
        (
            ["prefilter", "synthesis"],
            ["rack"],
            "nose:compress nose:attitude nose:mti rack:prefilter+synthesis",
        ),
        (["attitude", "mti"], ["nose", "rack"], "nose:compress rack:attitude+mti nose:prefilter+synthesis"),
    ],
)
def test_each_host_with_a_gpu_joins_its_own_stages_and_keeps_its_ports(entries, gpus, wanted):
    hosts = {"nose": HostSpec("127.0.0.1"), "rack": HostSpec("127.0.0.2", entries)}
    graph = build_graph()
    workers = apart = arrange(graph, (), Placement(main="nose", hosts=hosts))
    for host in gpus:
        workers = join_on_device(graph, workers, host)
    assert " ".join(f"{worker.host}:{worker.name}" for worker in workers) == wanted
    ports = [{each.endpoint for each in some if "127.0.0" in each.endpoint} for some in (apart, workers)]
    assert ports[0] == ports[1]


def test_a_placement_may_be_saved_as_utf16(tmp_path):
    (path := tmp_path / "hosts.toml").write_text((DEPLOY / "placement.toml").read_text(), "utf-16")
    assert read_placement(path) == read_placement(DEPLOY / "placement.toml")


@pytest.mark.parametrize(
    ("cores", "stages", "wanted"),
    [
        (2, (), "compress attitude+mti+prefilter synthesis"),
        (2, ["NoMovers"], "compress attitude+prefilter mti synthesis"),
        (4, (), "compress attitude mti prefilter synthesis"),
        (16, (), "intake compress attitude mti prefilter synthesis"),
    ],
)
def test_more_cores_get_more_processes(cores, stages, wanted):
    graph = build_graph(Settings(), stage_flags(*stages)[1::2])
    workers = fit_to_machine(graph, arrange(graph), "cpu", cores)
    assert " ".join(worker.name for worker in workers) == wanted
