"""The SQLite file in which checkpoints and saved studies are kept. docs/format.md specifies it.

The file holds the settings of one estimate or minimization, every point that was proposed, the
values that have arrived, and the results.

====================  ============================================================================
`file`                Reads and writes the points, values and results.
`database`            Opens the SQLite file, checks it for damage, and explains its errors.
`lock`                Keeps other processes out while the file is being written.
`header`              Describes a call in JSON, so that a file can tell its own call from another.
`fingerprints`        Checksums of the oracle and its extra arguments, which a file cannot hold.
`functions_in_files`  Finds a saved study's objective and constraints, if they are functions.
`codec`               Converts results to and from JSON.
`merging`             Works out what a study must add to a file that already holds part of it.
`format_1`            Reads files of the oldest format.
====================  ============================================================================
"""
