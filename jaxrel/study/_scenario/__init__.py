"""From a scenario to a problem and its forces."""
