"""`vos evaluate`: the paper's protocol, on any graph."""
