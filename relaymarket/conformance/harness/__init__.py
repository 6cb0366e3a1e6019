"""What a case works with: the program under test, sockets, a clock, and the side that the kit plays."""
