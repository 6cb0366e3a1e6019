"""ZeroMQ sockets for both sides: addresses, connecting, listening, and the limits on connections."""
