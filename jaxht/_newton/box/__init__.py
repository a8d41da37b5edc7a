"""The default method on a box: projected Newton steps, with rounds of cheaper ones between them."""
