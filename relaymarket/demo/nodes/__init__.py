"""What runs inside a demo's processes: the `relay`, some `users`, the `air`, or a lab's own `programs`."""
