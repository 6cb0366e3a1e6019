"""A run's folder, its rounds as rows, and the tables that show them."""
