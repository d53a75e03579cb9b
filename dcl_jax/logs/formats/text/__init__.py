"""The reader of delimited text, from a file's bytes to its channels.

`decoding` gives UTF-8, `shape` and `layout` find the header, `rows` finds the lines of data, and
`serial` handles captures from a serial monitor. `read` calls them and parses the cells.
"""
