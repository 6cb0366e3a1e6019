"""Shows a market in a browser while it runs. Internal; see docs/demo.md.

    feed, watch       rounds from a relay's feed, for `watch`
    play, player      rounds from a demo that the page's controls steer, for `demo --live`
    steered_relay     one relay of that demo
    network           that demo's scenario, as visitors have changed it
    board             the latest state, which is all that stands between a market and its pages
    server            Bokeh's server, on loopback
    page              one browser's page: `network_map` with its `label_places`, `charts` and `controls`

Only `server` and the page's parts need Bokeh.
"""
