"""Reads and builds the numbers in an expression's syntax tree."""

import ast

DIGITS = 15  # a converted number is rounded to this many digits, so that 0.1 m is exactly 100 mm


def number_of(tree: ast.expr) -> float | None:
    """Return the value of a number, perhaps with a sign or as a fraction, or None for any other tree."""
    match tree:
        case ast.Constant(value=int() | float() as value):
            return float(value)
        case ast.UnaryOp(op=ast.USub(), operand=operand) if (value := number_of(operand)) is not None:  # type: ignore[assignment]
            return -value
        case ast.BinOp(left=ast.Constant() as left, op=ast.Div(), right=right) if divisor := number_of(right):
            return (number_of(left) or 0.0) / divisor
    return None


def number_tree(value: float) -> ast.expr:
    rounded = ast.Constant(float(f"{abs(value):.{DIGITS}g}"))
    return ast.UnaryOp(ast.USub(), rounded) if value < 0 else rounded


def scaled_tree(tree: ast.expr, factor: float) -> ast.expr:
    if factor == 1:
        return tree
    return (
        ast.BinOp(tree, ast.Mult(), number_tree(factor))
        if (value := number_of(tree)) is None
        else number_tree(value * factor)
    )


def shifted_tree(tree: ast.expr, amount: float) -> ast.expr:
    if not amount:
        return tree
    return (
        ast.BinOp(tree, ast.Add(), number_tree(amount))
        if (value := number_of(tree)) is None
        else number_tree(value + amount)
    )
