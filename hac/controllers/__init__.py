"""Controllers, which make the plant follow a reference."""
