"""The tuners' projection, retraction and restoration onto the constraints."""
