"""A run on one HTML page. Internal: the way in is `relaymarket report`.

audit_summary                the audit's result, cut to what a page can hold
history                      one pass over the ledger, into a bounded number of bins
detail                       the round that is shown in detail, and the users' own part in it
round_figures, run_figures   the pictures of that round, and of the whole run
page                         all of it, in order
"""
