"""Our second-order methods. Nothing here is in the paper."""
