"""Studies: methods x functions x trials, from a description to tables and a report.

    reading -> plan -> cell -> folder -> study -> analysis, tables, report

`runner` drives the first four. `plan` and `cell` need only the core install, because
`torchode run` is a study of one function that stays in memory.
"""
