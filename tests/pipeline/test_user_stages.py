"""A user's stages in one process: where they go, what they may yield, and how their faults are told."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

import onboard
from onboard import OnboardError, Processor, Settings, pipeline, wire
from tests.io.flights import lines, of, process
from tests.runtime import radar

CPU = Settings(backend="cpu")
FLIGHT = [each.frames() for each in radar.flight(2)]
SHORT = [each.frames() for each in radar.flight(0.2)]


def run(*stages, flight=FLIGHT, out=None):
    with Processor(CPU, out, stages) as processor:
        products = [product for message in flight for product in processor.feed(message)]
    return products, processor.summary


def image(products):
    return np.concatenate([each.array for each in of(wire.Image, products)])


def stage(process=lambda self, block: [block], **attributes):
    return type("Mine", (pipeline.Stage,), {"process": process, **attributes})


def feeders(*stages, level="raw", **settings):
    graph = pipeline.build_graph(Settings(**settings), stages, level)
    assert all(node.upstream in [None, *list(graph)[:place]] for place, node in enumerate(graph.values()))
    return {name: node.upstream for name, node in graph.items()}


@pytest.fixture(scope="module")
def plain():
    return process(FLIGHT, None, CPU)


def test_stages_in_line_follow_in_the_order_given_and_one_beside_reads_the_stage_it_names():
    graph = feeders(
        stage(name="reader", beside="compress"),
        stage(name="first", after="compress"),
        stage(name="second", after="compress"),
        stage(name="checker", beside="first"),
    )
    assert [graph[name] for name in ("first", "second", "attitude")] == ["compress", "first", "second"]
    assert (graph["reader"], graph["checker"]) == ("compress", "first")


def test_the_optional_stages_run_only_where_they_are_wanted():
    assert not {"autofocus", "doppler"} & feeders().keys()
    assert feeders(stage(beside="doppler"))["doppler"] == "attitude"
    assert feeders(stage(after="autofocus"))["mine"] == "prefilter"
    assert feeders(stage(after="autofocus"), autofocus=True)["mine"] == "autofocus"
    assert feeders(stage(replaces="autofocus"))["synthesis"] == "autofocus"


def test_a_recorded_level_stands_for_the_stage_that_made_it():
    assert feeders(stage(after="prefilter"), level="prefiltered") == {
        "intake": None,
        "mine": "intake",
        "synthesis": "mine",
    }
    for place in ({"after": "intake"}, {"replaces": "compress"}):
        with pytest.raises(OnboardError, match="compressed already"):
            feeders(stage(**place), level="compressed")


class Taken(wire.Product, kw_only=True):
    topic = "image"


@pytest.mark.parametrize(
    ("attributes", "words"),
    [
        ({}, "just one of after, beside and replaces"),
        ({"after": "compress", "beside": "compress"}, "just one of"),
        ({"after": "compres"}, "no such stage: choose from intake, compress"),
        ({"after": "mti"}, "mti passes on no blocks"),
        ({"replaces": "intake"}, "after intake can be replaced"),
        ({"after": "compress", "name": "mti"}, "called mti already"),
        ({"after": "compress", "name": "a+b"}, "cannot name a stage"),
        ({"after": "compress", "topics": [Taken]}, "topic called image already"),
        ({"after": "compress", "topics": [dict]}, "subclass of wire.Product"),
        ({"after": "compress", "topics": Taken}, "list of classes"),
    ],
)
def test_a_wrong_declaration_is_refused_before_anything_is_written(attributes, words, tmp_path):
    with pytest.raises(OnboardError, match=words):
        Processor(CPU, tmp_path / "out", [stage(**attributes)])
    assert not (tmp_path / "out").exists()


def test_stages_that_change_nothing_change_no_product(plain):
    places = ("intake", "compress", "attitude", "prefilter")
    copying = [
        stage(
            lambda self, block: block.replace(data=block.data.astype(complex)), name=f"s_{place}", after=place
        )
        for place in places
    ]
    products, summary = run(*copying)
    assert lines(products) == lines(plain)
    entry = summary["stages"]["s_compress"]
    assert (entry["in"], entry["out"], entry["lost"]) == (4000, 4000, 0)


def test_a_stage_may_fill_one_array_again_and_again(plain):
    def halve(self, block):
        self.buffer = getattr(self, "buffer", np.empty_like(block.data))
        yield block.replace(data=np.multiply(block.data, 0.5, out=self.buffer))

    products, _ = run(stage(halve, after="compress"))
    np.testing.assert_allclose(image(products), image(plain) / 4, rtol=1e-3)
    assert len(of(wire.Detections, products)) == len(of(wire.Detections, plain)) == 1


def test_the_users_own_compressor_beam_and_pre_filter_image_the_reflector_in_its_place(tmp_path):
    t_s = np.arange(round(radar.LENGTH * radar.RATE)) / radar.RATE
    chirp = np.exp(1j * np.pi * radar.BAND / radar.LENGTH * (t_s - radar.LENGTH / 2) ** 2)

    def compress(self, block):
        data = signal.correlate(block.data, chirp[None, None] / len(chirp), "valid")
        yield block.compressed(data, bandwidth_hz=radar.BAND)

    _, summary = run(
        stage(compress, replaces="compress"),
        stage(lambda self, block: block.steered(0, 0), replaces="attitude"),
        stage(lambda self, block: block.unfiltered(), replaces="prefilter"),
        out=tmp_path,
    )
    assert list(summary["stages"]) == ["intake", "compress", "attitude", "mti", "prefilter", "synthesis"]
    assert radar.miss_m(tmp_path, 1) < 1.5


class Profile(wire.Product, kw_only=True):
    topic = "profile"
    peak_m: float | None
    array: object = None


class Profiler(pipeline.Stage):
    beside, topics = "compress", (Profile,)

    def process(self, block):
        self.counters["blocks"] += 1
        self.alert("this is only a test", "ignore it")
        yield Profile(t_ns=block.t_ns[0], peak_m=None, array=np.abs(block.data[0]).mean(axis=0))

    def gauges(self):
        return {"looks": np.int64(self.settings.looks)}


def test_a_stage_publishes_counts_and_raises_an_alert(tmp_path, caplog):
    products, _ = run(Profiler(), flight=SHORT, out=tmp_path)
    profiles = of(Profile, products)
    assert [each.seq for each in profiles] == list(range(8))
    assert (profiles[0].array.shape, profiles[0].peak_m) == ((132,), None)
    summary = json.loads((tmp_path / "summary.json").read_text())
    entry = summary["stages"]["profiler"]
    assert (entry["in"], entry["out"], entry["blocks"], entry["looks"]) == (400, 8, 8, 3)
    (alert,) = [each for each in summary["alerts"] if each["source"] == "profiler"]
    assert (alert["from_ns"], alert["to_ns"], alert["count"]) == (radar.stamp(0), radar.stamp(0.175), 8)
    assert caplog.messages.count("this is only a test; ignore it") == 1
    assert "this is only a test; ignore it" in summary["notes"]


def in_place(self, block):
    block.data[0] = 0
    yield block


def deep(self, block):
    yield block.replace(data=np.concatenate([]))


def without_receivers(self, block):
    yield block.replace(data=block.data[0])


def not_finite(self, block):
    yield block.replace(data=block.data * np.nan)


def magnitudes(self, block):
    yield block.replace(data=abs(block.data))


def twice(self, block):
    yield from (block, block)


def bare_array(self, block):
    yield block.data


def undeclared(self, block):
    yield Profile(t_ns=0, peak_m=1.0)


def mistyped(self, block):
    yield wire.Detections(t_ns=0, targets="none")


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (in_place, "read-only; change a copy"),
        (deep, "failed with ValueError: need at least one array"),
        (without_receivers, r"shape \(50, 132\), but its block describes \(1, 50, 132\)"),
        (not_finite, "NaN"),
        (magnitudes, "data is real"),
        (twice, "the same pulses again"),
        (bare_array, "where the next stage takes a CompressedBlock"),
        (undeclared, "Profile is not among its topics"),
        (mistyped, "detections: Expected `array`"),
    ],
)
def test_a_fault_names_the_users_file_and_line(fault, words):
    with pytest.raises(pipeline.StageError, match=words) as caught:
        run(stage(fault, after="compress"), flight=SHORT)
    assert str(caught.value).startswith("the stage mine ")
    assert str(caught.value).endswith(f"({__file__}, line {fault.__code__.co_firstlineno + 1})")


def test_a_stage_in_place_of_attitude_must_give_a_beam():
    with pytest.raises(pipeline.StageError, match=r"stage attitude .* no beam; yield block\.steered"):
        run(stage(replaces="attitude"))


def test_a_stage_in_line_that_yields_nothing_is_named():
    def alerts(**place):
        summary = run(stage(lambda self, block: None, **place), flight=SHORT)[1]
        return [each["cause"] for each in summary["alerts"] if each["source"] == "mine"]

    assert alerts(after="compress") == ["the stage mine yields no blocks, so the stages after it get nothing"]
    assert alerts(beside="compress") == []


def test_a_constructor_has_the_runs_settings_or_none():
    def construct(self):
        self.alert(f"there are {self.settings.looks} looks")

    kind = stage(after="compress", __init__=construct)
    with Processor(Settings(backend="cpu", looks=7), stages=[kind]) as processor:
        assert "there are 7 looks" in processor.summary["notes"]
    with pytest.raises(OnboardError, match="in no run yet"):
        kind()


def test_an_object_counts_afresh_in_each_run():
    profiler = Profiler()
    assert [run(profiler, flight=SHORT)[1]["stages"]["profiler"]["blocks"] for _ in range(2)] == [8, 8]


FILE = """
from pathlib import Path
from onboard.pipeline import Stage
from beside_the_stage import PLACE

class ToneFilter(Stage):
    after = PLACE
    def __init__(self, hz: float, taps: list[int] = (), label: str = "", on: bool = False, file: Path = None):
        self.options = dict(hz=hz, taps=taps, label=label, on=on, file=isinstance(file, Path))
    def process(self, block):
        yield block
    def gauges(self):
        return self.options

class Misspelt(Stage):
    def proces(self, block): ...
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "my stage.py").write_text(FILE, encoding="utf-8-sig", newline="\r\n")
    (tmp_path / "beside_the_stage.py").write_text('PLACE = "compress"')
    (tmp_path / "broken.py").write_text("x = 1\nif x\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend("nowhere")  # which restores sys.path afterwards


def test_options_take_the_types_of_the_constructor(folder):
    text = "my stage.py:ToneFilter,hz=2e3,taps=[1, 2],label=007,on=True,file=a/b.csv"
    entry = run(text, flight=SHORT)[1]["stages"]["tone_filter"]
    wanted = {"hz": 2000.0, "taps": [1, 2], "label": "007", "on": True, "file": True}
    assert wanted.items() <= entry.items()
    assert feeders(text, f"{text},name=second,after=prefilter")["second"] == "prefilter"
    assert feeders(f"{__name__}:Profiler")["profiler"] == "compress"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("my stage.py", "give FILE.py:CLASS or MODULE:CLASS"),
        ("absent.py:Filter", "there is no file"),
        ("absent:Filter", "there is no module absent"),
        ("my stage.py:Filter", "its stages are: ToneFilter"),
        ("my stage.py:Misspelt", "lacks the method process"),
        ("my stage.py:ToneFilter", "missing a required argument: 'hz'"),
        ("my stage.py:ToneFilter,hz=1,width=2", "its options are: hz, taps"),
        ("my stage.py:ToneFilter,hz=high", "the option hz cannot be 'high'"),
        ("my stage.py:ToneFilter,1", "write each as ,key=value"),
        ("broken.py:Filter", f"SyntaxError: expected ':' ({Path('FOLDER/broken.py')}, line 2)"),
    ],
)
def test_a_wrong_text_is_refused_with_its_cause(text, words, folder):
    with pytest.raises(OnboardError, match=re.escape(words.replace("FOLDER", str(Path.cwd())))):
        onboard.pipeline.build_graph(stages=[text])
