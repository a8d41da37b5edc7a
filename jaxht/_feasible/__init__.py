"""The tuners' projection and retraction onto the constraints."""
