"""The default methods: `interior` with constraints, and `box_method` without."""
