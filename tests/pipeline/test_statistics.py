from onboard.pipeline._alerts import Alert
from onboard.pipeline._statistics import StageStatistics


def reading(clipped, lost, gates, from_ns):
    return StageStatistics(
        counters={"clipped_pulses": clipped, "lost_by_cause": lost},
        gauges={"gates": gates},
        alerts=[Alert(source="compress", cause="clipping", from_ns=from_ns, to_ns=from_ns + 5)],
    )


def test_counters_add_up_a_gauge_is_the_last_and_an_alert_spans_both():
    merged = reading(3, {"missing": 1}, 1024, 10).merged(reading(4, {"missing": 2, "overload": 7}, 512, 50))
    assert merged.entry() == {
        "clipped_pulses": 7,
        "lost_by_cause": {"missing": 3, "overload": 7},
        "gates": 512,
        "notes": ["clipping"],
    }
    assert [(each.from_ns, each.to_ns, each.count) for each in merged.alerts] == [(10, 55, 2)]


def test_what_was_counted_before_a_reading_is_left_out():
    share = reading(9, {"missing": 1, "overload": 7}, 512, 50).since(reading(3, {"missing": 1}, 1024, 10))
    assert (share.counters, share.gauges) == (
        {"clipped_pulses": 6, "lost_by_cause": {"overload": 7}},
        {"gates": 512},
    )
