"""The file in which checkpoints and studies are kept. docs/format.md specifies it.

`file` reads and writes a log of evaluations, in a `database` that a `lock` guards. `format_1` reads
the oldest files, and `merging` compares a study with its file. A `header` tells one run from
another, with `fingerprints` and `functions_in_files` for the code that a file cannot hold. `codec`
turns results into JSON.
"""
