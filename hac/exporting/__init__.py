"""A design as C, or as an FMU.

`run` has the function that users call. `machine` puts together what runs on the machine, from the kernels and
generated functions of a simulation, and `timetable` has its entry points. The package `c` translates them, and
`sources` puts the result in the `templates`. `deciding` runs a policy there. `ports` lists the variables of an FMU, for
the machine or for the plant on its `bench`, and `fmu` packs it.
"""
