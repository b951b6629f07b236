"""The linear equation of a batch of members, as numbers: its terms, its graphs, its drives and its bounds."""
