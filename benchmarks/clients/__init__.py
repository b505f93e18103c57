"""The two clients, each installed from its built package outside the checkout."""
