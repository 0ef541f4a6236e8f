"""Mends to the reference's entries, as mkdocstrings writes them."""

import inspect
import re

import dynbep

_ARGUMENT = r'<li class="doc-section-item field-body">\s*<b><code>([^<]*)</code></b>((?:(?!</li>).)*</li>)'
_BOX = '<div class="doc-signature highlight"><pre><span></span><code>'
_SIGNATURE = re.compile(rf'({_BOX}<span class="nf">(\w+)</span>)(.*?</code>)', re.DOTALL)
_NAMED_DEFAULT = re.compile(r'>(\w+)(</span><span class="o">=</span>)<span class="n">[A-Z_]+</span>')


def _joined(content: str) -> str:
    """Arguments that share an entry in the docstring get a copy of it each. They share it again."""
    twins = re.compile(
        _ARGUMENT + r'\s*<li class="doc-section-item field-body">\s*<b><code>([^<]*)</code></b>\2', re.DOTALL
    )
    while twins.search(content):
        content = twins.sub(r'<li class="doc-section-item field-body"><b><code>\1, \3</code></b>\2', content)
    return content


def _with_values(signature: re.Match[str]) -> str:
    """A default that the source names, such as TOLERANCE, is shown by its value."""

    def value(found: re.Match[str]) -> str:
        default = inspect.signature(getattr(dynbep, signature[2])).parameters[found[1]].default
        shown = f"{default:g}" if isinstance(default, float) else default
        return f'>{found[1]}{found[2]}<span class="mf">{shown}</span>'

    return signature[1] + _NAMED_DEFAULT.sub(value, signature[3])


def tidied(content: str) -> str:
    # The signature has the defaults. In the list, two arguments that share an entry would both get the first's.
    content = re.sub(r",\s*default:\s*<code>.*?</code>", "", content)
    # A dash that nothing follows, doubled brackets around a type, and a property's name repeated as its signature.
    content = re.sub(r'\u2013\s*<div class="doc-md-description">\s*</div>', "", content)
    content = re.sub(r"\(<code>\((.*)\)</code>\s*\)", r"(<code>\1</code>)", content)
    content = re.sub(_BOX + r'<span class="n">\w+</span>\s*</code></pre></div>', "", content)
    return _SIGNATURE.sub(_with_values, _joined(content))
