"""From the arguments of a run to its job: the traced model, the route and the tolerances."""
