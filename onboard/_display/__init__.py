"""The operator's web page, for a run that goes on or one that has finished.

    page_server      the page, its WebSocket and its questions, which `server` and `finished` answer
    server, state    a running processor, as one more consumer of its products
    finished         a folder or a recording, which `stored_run` opens and `rasters` cuts into tiles
    flight_map       where the strips and the path lie
    timeline         when there were alerts and gaps, by `run_clock`
    reconstruction   a folder of an earlier release
    recorded_taps    the engineer's view of a recording
    point_response   the measurement of a bright point

A slow or closed browser misses messages and holds nothing back. The page needs no internet and no build step.
It knows no list of stages: the health panel has a row for each stage that `health` names.
"""
