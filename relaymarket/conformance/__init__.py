"""The conformance kit: it plays the other side of docs/protocol.md against any relay or user.

It shares no encoder, solver or key handling with our own nodes, so that it can judge them too.

    wire, spelling, tree, keys, exact, offer   the specification, written a second time
    malformed, books, deals                    what the cases send
    bench, relay_bench, user_bench             one case's sockets, clock and program
    relay_cases, user_cases                    a file for each section of the specification
    case, runner, conform                      choosing cases, and running them side by side
    results, terminal, junit, page             the reports
"""
