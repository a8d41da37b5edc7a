"""When a solve has finished, and the scaling in which that is measured. Every method uses both."""
