"""What the user describes: networks, values, states, parameters and units, with every check on them."""
