"""The built-in plants, one to a file, with equations and constants only. `hac.model.catalogue` lists them."""
