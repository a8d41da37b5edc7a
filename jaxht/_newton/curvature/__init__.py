"""What the default methods know of the Hessian, on a box and with constraints alike."""
