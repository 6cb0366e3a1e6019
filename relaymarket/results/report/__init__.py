"""A run on one HTML page, or several side by side. Internal: the way in is `relaymarket report`.

reading                    follows the audit's one pass over a run, and keeps what the pages need
history, totals, terms     the run over time, each user's sums, and where the terms changed
story                      what went wrong, in plain words
detail                     the round that is shown in detail
round_charts, run_charts   the pictures of that round, and of the whole run
deliveries, radio_figures  what a radio delivered
chart, axis                what a picture is made of; templates/chart.html draws it
page, comparison, relays   the page of one run, that of several, and that of a run with several relays
"""
