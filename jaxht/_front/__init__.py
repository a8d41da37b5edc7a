"""Front doors: the calls that read and check what a user passes."""
