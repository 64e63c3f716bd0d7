"""Take the code out of a message, so that a test can run what a user would paste."""

import ast
import re

import numpy as np
import pandas as pd
import pytest

import relrisk


def refusal(call, *args, **kwargs):
    with pytest.raises((ValueError, TypeError)) as error:
        call(*args, **kwargs)
    return str(error.value)


def warning(words, call, *args, **kwargs):
    """The first warning that has these words."""
    with pytest.warns(Warning) as caught:
        call(*args, **kwargs)
    return next(str(each.message) for each in caught if words in str(each.message))


def code(message, start):
    """The shortest whole expression in the message that begins with `start`."""
    text = message[message.index(start) :]
    for stop in range(len(start), len(text) + 1):
        if not re.match(r"[\w(\[]|\.\w", text[stop:]):
            try:
                ast.parse(f"f({re.sub('`[^`]*`', 'x', text[:stop])})")
            except SyntaxError:
                continue
            return text[:stop]
    raise AssertionError(f"No code begins with {start!r} in: {message}")


def run(text, **names):
    return eval(text, {"np": np, "pd": pd, "relrisk": relrisk} | names)


def offered(message, *arguments, **names):
    """The values that the message gives to these arguments, where it first names each."""
    return run(f"dict({', '.join(code(message, f'{name}=') for name in arguments)})", **names)


def formulas(message):
    """Each formula that it says to write, with its arguments."""
    text = r"""(?:'[^']*'|"[^"]*"|\[[^]]*\])"""
    found = re.findall(
        rf"[Ww]rite ({text})(?: in (\w+))?(?: with ((?:\w+={text}(?:, )?)+))?", message
    )
    return [(run(formula), model, run(f"dict({options})")) for formula, model, options in found]
