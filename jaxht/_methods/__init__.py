"""Methods: pure steps that know nothing of loops, stopping or the user's arguments."""
