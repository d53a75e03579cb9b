"""The state-space model written out as differential equations, for `model.equations()`.

`formulas` turns the model's terms into SymPy's expressions, `folding` writes their weights as
formulas of θ, and `adequacy` tests whether the result can be believed. `writing` calls them in
turn, and loads SymPy only then.
"""
