"""PyPSA's networks, as its `optimize` sees one snapshot of them."""
