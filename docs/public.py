"""For mkdocstrings: show the members that `dir` offers, and not the package's own."""

import griffe

from survform.base.members import INTERNAL


class PublicMembers(griffe.Extension):
    def on_class_members(self, *, node, cls, **kwargs):
        for name in list(cls.members):
            member = vars(node.obj).get(name)
            refused = hasattr(getattr(member, "fget", member), "refused")
            setting = not callable(member) and not hasattr(member, "__get__")
            again = name == "save" and cls.name != "Result"
            if name in INTERNAL or refused or setting or again:
                cls.del_member(name)
