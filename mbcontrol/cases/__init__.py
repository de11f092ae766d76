"""Case files: a problem as TOML.

`text` decodes a file and `case` reads its sections into plain values. `levels` makes the meshes,
`site` evaluates the values on one of them, and `building` turns those into a model. Each step notes
faults in a `Report` and goes on with None, so that a user sees all of them together.
"""
