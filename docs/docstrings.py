"""For mkdocstrings: show the docstrings' ``name : meaning`` sections as Markdown lists."""

import re

import griffe


class MeaningLists(griffe.Extension):
    def on_instance(self, *, obj, **kwargs):
        if obj.docstring:
            text = re.sub(r"^(\w+)\n-{3,}$", r"**\1**\n", obj.docstring.value, flags=re.MULTILINE)
            obj.docstring.value = re.sub(r"^(\w[\w, ]*) : ", r"- `\1`: ", text, flags=re.MULTILINE)
