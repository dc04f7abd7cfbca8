"""For mkdocstrings: leave out the settings of classes, and show `save` once."""

import griffe


class PublicMembers(griffe.Extension):
    def on_class_members(self, *, node, cls, **kwargs):
        for name, member in list(cls.members.items()):
            undocumented = not member.is_alias and member.docstring is None
            if undocumented or (name == "save" and cls.name != "Result"):
                cls.del_member(name)
