"""From a model to frozen arrays: ports and junctions, the product graph, and drives as polynomials."""
